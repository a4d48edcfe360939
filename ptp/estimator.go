package ptp

import (
	"cmp"
	"math"
	"time"

	"example.com/tommy/core"
	"example.com/tommy/ptp/internal/envelope"
	"example.com/tommy/ptp/internal/track"
)

const (
	defaultInterval = 100 * time.Millisecond
	fastestPause    = 4 * time.Millisecond
	// minExchanges is the fewest from which the error of a fit can be judged.
	minExchanges = 8
	// A window is stale after staleIntervals without an exchange, but no sooner than minStale.
	staleIntervals = 20
	minStale       = 2 * time.Second
	// These are within what a core.Clock holds.
	greatestTime  = 3_900_000_000_000_000_000
	greatestDrift = 0.1
)

// Exchange is the four stamps of one probe.
type Exchange struct {
	T1 int64 // request sent, on the reference clock
	T2 int64 // request received, on the client's
	T3 int64 // reply sent, on the client's
	T4 int64 // reply received, on the reference clock
}

// Estimate is what is known of one client's clock. An Estimator leaves Client, Session and
// Stamps empty.
type Estimate struct {
	Client  uint16
	Session uint64 // the login's token
	// Usable is false until enough probes are in, after a step, and once they are stale.
	Usable bool
	// Clock maps the client's timestamps to the reference. Its Window is sorted, is never
	// changed once handed out, and is empty until enough probes are in.
	Clock core.Clock
	// Uncertainty is the distance from the estimate that holds 95% of the window.
	Uncertainty int64
	// Bound is where the truth lies if the window is wrong. It is unknown unless Usable is set.
	Bound Bound
	// Asymmetry names the evidence that the two directions differ in length. It is empty if there
	// is none, which does not prove them equal.
	Asymmetry string
	// Delay is the one-way delay of the path with empty queues.
	Delay int64
	// Stamps is the worst kind among a probe's stamps: "hardware", "software" or "user".
	Stamps string
}

// EstimatorConfig sets up an Estimator.
type EstimatorConfig struct {
	// Interval is the usual time between probes. Zero means 100 ms.
	Interval time.Duration
	// Asymmetry is half of what the path to the client takes longer than the path back, with
	// empty queues. No probe can see it.
	Asymmetry int64
}

// Estimator turns one client's exchanges into its Estimate. It is deterministic, with no I/O
// and no clock, and is not safe for concurrent use.
type Estimator struct {
	config   EstimatorConfig
	tracker  track.Tracker
	guard    guard
	window   window
	paths    paths
	evidence evidence
	began    int64    // T1 of the first exchange in the tracker
	newest   Exchange // the last one that was in order
	reversed int      // exchanges since then that suggest a step back of the reference

	restlessUntil int64 // see allowedWander
}

type outcome int

const (
	accepted outcome = iota
	rejected
	restarted
)

// NewEstimator returns an Estimator that knows nothing yet.
func NewEstimator(config EstimatorConfig) *Estimator {
	config.Interval = cmp.Or(config.Interval, defaultInterval)
	return &Estimator{config: config, newest: Exchange{T1: math.MinInt64, T4: math.MinInt64}}
}

// Add takes an exchange. One that is impossible, doubled or older than the last is ignored.
func (e *Estimator) Add(x Exchange) { e.add(0, x) }

func (e *Estimator) add(port int, x Exchange) outcome {
	if !x.possible() {
		return rejected
	}
	result := accepted
	if x.T1 <= e.newest.T1 || x.T4 <= e.newest.T4 {
		if !e.referenceWentBack(x) {
			return rejected
		}
		result = restarted
	}
	e.newest, e.reversed = x, 0
	points := [2]envelope.Point{
		envelope.Forward:  {At: x.T1, Delay: x.T2 - x.T1},
		envelope.Backward: {At: x.T4, Delay: x.T4 - x.T3},
	}
	// What the guard sets aside may be the first sight of a shorter path.
	e.paths.add(port, points)
	e.evidence.floor.add(x)
	if result == accepted && e.tracker.Count() >= minExchanges {
		e.evidence.disagreement.add(e.tracker.Band(), e.paths.purposes[port], points)
		result = e.guard.judge(e.tracker.Band(), points)
	}
	if result == rejected {
		return rejected
	}
	if result == restarted || e.tracker.Count() == 0 {
		e.tracker, e.guard, e.window, e.began = track.Tracker{}, guard{}, window{}, x.T1
	}
	e.tracker.Add(points)
	return result
}

// referenceWentBack reports whether x is the third in a row that is earlier than the newest
// by the reference but later by the client, which a late probe never is.
func (e *Estimator) referenceWentBack(x Exchange) bool {
	if x.T4 <= e.newest.T4 && x.T2 > e.newest.T3 {
		e.reversed++
	}
	return e.reversed >= 3
}

// possible reports whether two working clocks could have given these stamps.
func (x Exchange) possible() bool {
	const (
		longest = int64(time.Minute)
		noise   = int64(time.Microsecond)
	)
	if min(x.T1, x.T2, x.T3, x.T4) <= -greatestTime || max(x.T1, x.T2, x.T3, x.T4) >= greatestTime {
		return false
	}
	if max(x.T2-x.T1, x.T1-x.T2) >= greatestTime {
		return false
	}
	trip, turnaround := x.T4-x.T1, x.T3-x.T2
	return trip >= -noise && trip < longest && turnaround >= -noise && turnaround <= trip+trip/500+noise
}

// Pause returns how long to wait before the next probe: little at first, after a step and
// while one is suspected, and the configured Interval once the estimate has settled.
func (e *Estimator) Pause() time.Duration {
	pause := fastestPause
	if e.tracker.Count() >= minExchanges && !e.guard.alarmed() && e.reversed == 0 {
		// The drift is only good for a fraction of the time over which it was measured.
		pause = max(pause, time.Duration(e.newest.T1-e.began)/8)
	}
	return min(pause, e.config.Interval)
}

func (e *Estimator) usable(now int64) bool {
	stale := max(staleIntervals*e.config.Interval, minStale)
	age := now - e.tracker.Band().Anchor
	return e.tracker.Count() >= minExchanges && max(age, -age) <= int64(stale)
}

// Estimate returns the estimate for events stamped around now, a reference time.
func (e *Estimator) Estimate(now int64) Estimate {
	if e.tracker.Count() == 0 {
		return Estimate{}
	}
	fix := e.tracker.At(now)
	correction, drift := clampTime(clampTime(fix.Correction)+clampTime(e.config.Asymmetry)), fix.Drift
	if !(math.Abs(drift) <= greatestDrift) { // or NaN
		drift = 0
	}
	estimate := Estimate{
		Usable:    e.usable(now),
		Delay:     int64(fix.Floor),
		Asymmetry: e.evidence.describe(now),
		Clock: core.Clock{
			Anchor: clampTime(now - correction),
			Offset: correction,
			// The fix's drift is per unit of reference time, the Clock's of the client's.
			Drift: int64(math.Round(drift / (1 - drift) * (1 << 40))),
		},
	}
	if e.tracker.Count() >= minExchanges {
		e.window.update(now, &e.tracker, fix)
		estimate.Clock.Window, estimate.Uncertainty = e.window.corrections, e.window.uncertainty()
	}
	if estimate.Usable && drift == fix.Drift {
		estimate.Bound = e.bound(now, fix, correction-fix.Correction)
	}
	return estimate
}

func clampTime(t int64) int64 { return min(max(t, -greatestTime), greatestTime) }

const (
	// A new window costs the ordering model a row of edge numbers, unlike a new offset. So
	// one is kept for windowLife, unless its width is wrong by the factor urgentChange, and
	// up to longestLife while it is within smallChange.
	windowLife   = int64(4 * time.Second)
	longestLife  = int64(30 * time.Second)
	urgentChange = 2.2
	smallChange  = 1.2
	// Stamps are whole nanoseconds, and no error is worth telling apart from a minute.
	leastDeviation, greatestDeviation = 2, 60e9
)

// window holds the likely errors of the estimate.
type window struct {
	made        int64
	deviation   float64
	corrections []int64
}

func (w *window) update(now int64, tracker *track.Tracker, fix track.Fix) {
	deviation := max(fix.Deviation, leastDeviation)
	if !(deviation < greatestDeviation) { // or NaN
		deviation = greatestDeviation
	}
	change := max(deviation/w.deviation, w.deviation/deviation)
	if w.corrections != nil && (change < smallChange && now-w.made < longestLife || change < urgentChange && now-w.made < windowLife) {
		return
	}
	shape := tracker.Shape(now, fix)
	*w = window{made: now, deviation: deviation, corrections: make([]int64, len(shape))}
	for i, size := range shape {
		w.corrections[i] = int64(math.Round(size * deviation))
	}
}

// uncertainty leaves out the 3 largest of the 64 corrections.
func (w *window) uncertainty() int64 {
	c := w.corrections
	for range len(c) / 20 {
		if -c[0] > c[len(c)-1] {
			c = c[1:]
		} else {
			c = c[:len(c)-1]
		}
	}
	return max(-c[0], c[len(c)-1])
}
