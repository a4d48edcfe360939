package track

import (
	"example.com/tommy/ptp/internal/envelope"
)

const (
	// floorShare is the floor's deviation at the start of a pass, as a share of the offset's.
	floorShare = 0.4
	// The filters start from their own state if that much surer than the band, as in congestion.
	ownStateRatio = 6
	// enoughNear bounds the cost of a replay on a quiet path, where every point counts.
	enoughNear = 256
	// usualWander is the place in wanders of a plain crystal: the stiffest filter trusted to run alone.
	usualWander = 2
)

// replay runs the filters back through the history, starting from the band, and forward
// again. Each pass sharpens the density for the next, and frees them from early mistakes.
func (t *Tracker) replay() {
	band, n := t.Band(), min(t.Count(), history)
	start := belief{
		mean:      [states]float64{band.Offset, band.Drift * 1e9, band.Floor},
		deviation: [states]float64{band.Error, 4 * band.Error / (band.Span / 1e9), floorShare * band.Error},
	}
	if t.agreed {
		if own := t.bank.belief(band.Anchor); ownStateRatio*own.deviation[offset] < band.Error {
			own.mean[offset] += float64(t.bank.base - band.Base)
			start = own.widened()
		}
		start.mean[floor] = t.relearn()
	} else {
		t.bank.density = new(tally).density()
		n = t.onPresentPath(n)
	}
	t.bank.at, t.bank.base, t.replayed = band.Anchor, band.Base, t.Count()
	t.bank.best = max(t.bank.best, usualWander)
	t.bank.restart(start)
	n = t.backward(n)

	start = t.bank.belief(t.bank.at).widened()
	start.mean[floor] = t.relearn()
	t.bank.restart(start)
	for age := n - 1; age >= 0; age-- {
		t.bank.add(*t.past(age), false)
	}
	t.bank.density = t.bank.evidence.density()
	t.check()
}

func (t *Tracker) past(age int) *[2]envelope.Point { return &t.ring[(t.Count()-1-age)%history] }

// relearn renews the density, and returns the floor that it is measured from.
func (t *Tracker) relearn() float64 {
	density, rise := t.bank.evidence.fromFloor()
	t.bank.density = density
	return t.bank.belief(t.bank.at).mean[floor] + rise
}

// onPresentPath returns how many of the last n exchanges came after the last one that is
// too fast for the band, as those from before a longer route are.
func (t *Tracker) onPresentPath(n int) int {
	band := t.Band()
	for age := soonestReplay; age < n; age++ {
		for direction, p := range t.past(age) {
			if band.Excess(direction, p) < -disagreement*band.ErrorAt(2*band.Anchor-p.At) {
				return age
			}
		}
	}
	return n
}

// backward runs the best filter from the newest exchange to the oldest. It stops once it has
// enough points near the floor, and returns how far it went.
func (t *Tracker) backward(n int) int {
	age := 0
	for near := 0; age < n && near < enoughNear; age++ {
		near += t.bank.add(*t.past(age), true)
	}
	return age
}

// widened returns a less certain belief for a pass, in which the points behind it will count again.
func (b belief) widened() belief {
	deviation := 2 * b.deviation[offset]
	b.deviation = [states]float64{deviation, 2 * b.deviation[drift], floorShare * deviation}
	return b
}
