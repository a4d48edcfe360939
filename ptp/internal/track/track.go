// Package track follows a wandering clock more closely than a straight band can. It learns
// the path's distribution of delays and the clock's wander from the probes themselves.
//
// Such a filter can lock on to a wrong answer, which the band of package envelope cannot. So
// the band starts it, checks it at every exchange, and stands in whenever the two disagree.
// It is deterministic, and allocates nothing.
package track

import (
	"math"

	"example.com/tommy/ptp/internal/envelope"
)

const (
	history = 512
	// The filters start after firstReplay exchanges. Replays then come at growing intervals,
	// between soonestReplay and latestReplay exchanges apart.
	firstReplay   = 32
	soonestReplay = 16
	latestReplay  = 768
	// relearnEvery is how many exchanges pass between updates of the density.
	relearnEvery = 8
	// errorPerDeviation converts a Band's Error, as measured in simulation.
	errorPerDeviation = 1.7
	// Also from simulation: the filters are a little too sure of themselves, and blending gains
	// a little less than it would if the band's error were independent (a power of 0.5).
	caution   = 1.15
	blendGain = 0.4
	// disagreement is how many times its Error the band may lie from the filters, past slack.
	disagreement = 4
	slack        = 400
)

// Fix is the estimate at one moment.
type Fix struct {
	Correction int64
	Drift      float64
	Floor      float64
	Deviation  float64 // the scale of the error in Correction
}

// Tracker estimates one clock. The zero value knows nothing.
type Tracker struct {
	envelope envelope.Filter
	bank     bank
	agreed   bool // between bank and envelope
	shape    Shape

	ring     [history]record
	replayed int // the count at the last replay
	repairs  int // recent replays out of turn; each doubles the wait for the next, to bound the cost
}

// record is an exchange, and what was believed just before it.
type record struct {
	points     [2]envelope.Point
	correction int64
	deviation  float64
}

// Count is the number of exchanges added.
func (t *Tracker) Count() int { return t.envelope.Count() }

// Band is the envelope's current fit.
func (t *Tracker) Band() *envelope.Band { return &t.envelope.Band }

// Shape is the distribution of the errors seen so far.
func (t *Tracker) Shape() *Shape { return &t.shape }

// Add takes an exchange, which must be later than the last in both directions.
func (t *Tracker) Add(points [2]envelope.Point) {
	r := record{points: points}
	if t.Count() == 0 {
		t.shape = firstShape
	} else {
		fix := t.At(points[envelope.Forward].At)
		r.correction, r.deviation = fix.Correction, fix.Deviation
	}
	t.ring[t.Count()%history] = r
	t.envelope.Add(points)
	if t.Count() < firstReplay {
		return
	}
	if t.replayed > 0 {
		t.bank.add(points)
		t.check()
	}
	switch since := t.Count() - t.replayed; {
	case since >= min(max(t.replayed/2, soonestReplay), latestReplay):
		t.replay()
		t.repairs /= 2
	case !t.agreed && since >= soonestReplay<<t.repairs:
		t.replay()
		t.repairs++
	case since%relearnEvery == 0:
		t.bank.density = t.bank.evidence.density()
	}
}

// check allows for a band that rests on slower paths than the filters do, which can put it
// off by up to the path's delay. Filters far less sure than the band have lost the floor.
func (t *Tracker) check() {
	band := t.Band()
	b := t.bank.belief(band.Anchor)
	limit := disagreement*band.Error + max(min(b.mean[floor], band.Floor), slack)
	t.agreed = math.Abs(b.mean[offset]+float64(t.bank.base-band.Base)-band.Offset) <= limit &&
		band.Floor-b.mean[floor] <= limit && b.deviation[offset] <= disagreement*band.Error+slack &&
		math.Abs(b.mean[drift]) <= envelope.MaxDrift*1e9
}

// At returns the estimate for a reference time near the last exchange.
func (t *Tracker) At(now int64) Fix {
	band := t.Band()
	correction := band.At(now)
	fix := Fix{Drift: band.Drift, Floor: band.Floor, Deviation: band.ErrorAt(now) / errorPerDeviation}
	if t.agreed {
		b := t.bank.belief(now)
		// The band is the better of the two where delays are smooth and the floor is rarely met.
		variance := b.deviation[offset] * b.deviation[offset]
		weight := fix.Deviation * fix.Deviation / (fix.Deviation*fix.Deviation + variance)
		correction += weight * (b.mean[offset] + float64(t.bank.base-band.Base) - correction)
		fix.Drift += weight * (b.mean[drift]/1e9 - fix.Drift)
		fix.Floor, fix.Deviation = b.mean[floor], caution*b.deviation[offset]*math.Pow(weight, blendGain)
	}
	fix.Correction = band.Base + int64(math.Round(correction))
	return fix
}
