package ptp

import (
	"math"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/ptp/internal/envelope"
	"example.com/tommy/ptp/internal/track"
)

// Bound holds the true time of a client's stamp, whatever the asymmetry of its path.
type Bound = clock.Bound

const (
	// leastWander is what a crystal in a server is allowed, in parts per billion a second. A clock
	// that is seen to wander more gets wanderMargin times what was seen.
	leastWander  = 25
	wanderMargin = 3
	// Beyond greatestSeen the tracker cannot tell how much a clock wanders, as when a daemon
	// slews it. Such a clock is allowed slewedWander, and so is one that is hardly known yet.
	greatestSeen = 100
	slewedWander = 5000
	slewMemory   = int64(10 * time.Minute)
	// spans is how many stretches of the past, each twice as long as the last, give a point.
	spans = 10
)

// limit is what one probe proves, since it cannot arrive before it left: some seconds ago, the
// estimate erred by no more than slack in one direction. Requests limit one, replies the other.
type limit struct{ age, slack float64 }

// limits returns the tightest limit of each span, newest first.
func limits(tracker *track.Tracker, direction int, now int64, fix track.Fix, dst []limit) []limit {
	sign, span := envelope.Sign(direction), 0
	for back, p := range tracker.Recent(direction) {
		l := limit{
			age:   float64(now-p.At) / 1e9,
			slack: float64(p.Delay-sign*fix.Correction) - float64(sign)*fix.Drift*float64(p.At-now),
		}
		switch {
		case l.age < 0:
		case back >= span:
			dst, span = append(dst, l), 2*back+1
		case l.slack < dst[len(dst)-1].slack:
			dst[len(dst)-1] = l
		}
	}
	return dst
}

// reach returns the most that the estimate can now err, and be drifting, in the direction that
// own limits. Between an older opposite limit and a newer one of its own, the error rose at most
// by the sum of their slacks. That caps its rate then, and wander caps the change of rate since.
func reach(own, opposite []limit, wander float64) (most, rate float64) {
	rate = 2 * envelope.MaxDrift * 1e9
	most = own[0].slack + rate*own[0].age
	for _, newer := range own {
		for _, older := range opposite {
			if older.age > newer.age {
				then := (newer.slack + older.slack) / (older.age - newer.age)
				most = min(most, newer.slack+newer.age*(then+wander*older.age/2))
				rate = min(rate, then+wander*(older.age+newer.age)/2)
			}
		}
	}
	return most, rate
}

// allowedWander remembers a slew, since a clock that has just been restless is likely to be so again.
func (e *Estimator) allowedWander(now int64) float64 {
	seen := e.tracker.Wander()
	if seen > greatestSeen && !math.IsInf(seen, 1) {
		e.restlessUntil = now + slewMemory
	}
	if seen > greatestSeen || e.restlessUntil != 0 && now < e.restlessUntil {
		return slewedWander
	}
	return max(leastWander, wanderMargin*seen)
}

// bound assumes nothing of the path, and of the clock only a limit on its wander. It is unknown
// while a step is suspected. shift is what the model adds to the fix.
func (e *Estimator) bound(now int64, fix track.Fix, shift int64) Bound {
	var memory [2][spans]limit
	requests := limits(&e.tracker, envelope.Forward, now, fix, memory[0][:0])
	replies := limits(&e.tracker, envelope.Backward, now, fix, memory[1][:0])
	if len(requests) == 0 || len(replies) == 0 || e.guard.alarmed() || e.reversed > 0 {
		return Bound{}
	}
	wander := e.allowedWander(now)
	below, falling := reach(requests, replies, wander)
	above, rising := reach(replies, requests, wander)
	// Limits that contradict each other show that the clock wandered more than was allowed.
	if !(below+above > 0 && falling+rising > 0 && max(math.Abs(below), math.Abs(above)) < float64(clock.BoundLife)) {
		return Bound{}
	}
	return Bound{
		Anchor: now, Low: -int64(math.Ceil(below)) - shift, High: int64(math.Ceil(above)) - shift,
		Drift: int64(math.Ceil(max(falling, rising))), Wander: int64(wander),
	}
}
