// Package track follows a wandering clock more closely than a straight band can. It learns
// the path's distribution of delays and the clock's wander from the probes themselves.
//
// Such a filter can lock on to a wrong answer, which the band of package envelope cannot. So
// the band starts it, checks it at every exchange, and stands in whenever the two disagree.
// Where delays have no sharp floor, an average of all probes is blended in.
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
	safetyFactor = 1.12
	blendGain    = 0.4
	// apartShare is how much of the variance between band and filters counts as error.
	apartShare = 0.3
	// Up to warmUp exchanges, too few have been seen to show how bad a fit can be.
	warmUp, warmUpMargin = 112, 0.21
	// disagreement is how many times its Error the band may lie from the filters, past slack.
	disagreement = 4
	slack        = 400
	// A floor that no probe has come near for maxLowFloors exchanges belongs to an old route.
	maxLowFloors = 256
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
	envelope  envelope.Filter
	bank      bank
	average   average
	agreed    bool // between bank and envelope
	lowFloors int  // checks in a row at which the bank's floor lay under the band's

	ring         [history][2]envelope.Point
	replayed     int // the count at the last replay
	extraReplays int // recent replays out of turn; each doubles the wait for the next, to bound the cost
}

// Count is the number of exchanges added.
func (t *Tracker) Count() int { return t.envelope.Count() }

// Band is the envelope's current fit.
func (t *Tracker) Band() *envelope.Band { return &t.envelope.Band }

// Add takes an exchange, which must be later than the last in both directions.
func (t *Tracker) Add(points [2]envelope.Point) {
	t.ring[t.Count()%history] = points
	t.envelope.Add(points)
	if t.Count() < firstReplay {
		return
	}
	if t.Count() == firstReplay {
		t.average.start(t.Band(), t.ring[:firstReplay])
	} else {
		t.average.add(points)
		t.bank.add(points, false)
		t.check()
	}
	switch since := t.Count() - t.replayed; {
	case since >= min(max(t.replayed/2, soonestReplay), latestReplay):
		t.replay()
		t.extraReplays /= 2
	case !t.agreed && since >= soonestReplay<<t.extraReplays:
		t.replay()
		t.extraReplays++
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
	t.lowFloors++
	if band.Floor-b.mean[floor] <= disagreement*band.Error+slack/2 {
		t.lowFloors = 0
	}
	t.agreed = t.lowFloors < maxLowFloors && math.Abs(b.mean[offset]+float64(t.bank.base-band.Base)-band.Offset) <= limit &&
		band.Floor-b.mean[floor] <= limit && b.deviation[offset] <= disagreement*band.Error+slack &&
		math.Abs(b.mean[drift]) <= envelope.MaxDrift*1e9
}

// At returns the estimate for a reference time near the last exchange.
func (t *Tracker) At(now int64) Fix {
	band := t.Band()
	correction := band.At(now)
	fix := Fix{Drift: band.Drift, Floor: band.Floor, Deviation: band.ErrorAt(now) / errorPerDeviation}
	var b belief
	if t.agreed {
		b = t.bank.belief(now)
	}
	// Wild stamps can leave the filters' covariance with no root at a later time; the band then stands in.
	if variance := b.deviation[offset] * b.deviation[offset]; variance > 0 {
		// The band is the better of the two where delays are smooth and the floor is rarely met.
		weight := fix.Deviation * fix.Deviation / (fix.Deviation*fix.Deviation + variance)
		apart := b.mean[offset] + float64(t.bank.base-band.Base) - correction
		correction += weight * apart
		fix.Drift += weight * (b.mean[drift]/1e9 - fix.Drift)
		fix.Floor, fix.Deviation = b.mean[floor], safetyFactor*b.deviation[offset]*math.Pow(weight, blendGain)
		// What the two differ by is error too, and an event's own stamp has some of the noise seen at the floor.
		fix.Deviation = math.Sqrt(fix.Deviation*fix.Deviation + apartShare*weight*(1-weight)*apart*apart + t.bank.density.variance[0]/8)
	}
	early := warmUp / float64(max(t.Count(), warmUp))
	fix.Deviation *= 1 + warmUpMargin*early*early
	fix.Correction = band.Base + int64(math.Round(correction))
	return t.average.improve(now, fix)
}
