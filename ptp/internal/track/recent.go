package track

import (
	"iter"
	"math"

	"example.com/tommy/ptp/internal/envelope"
)

// Recent yields the points of one direction that are still kept, newest first, each with the
// number of exchanges since.
func (t *Tracker) Recent(direction int) iter.Seq2[int, envelope.Point] {
	return func(yield func(int, envelope.Point) bool) {
		for age := range min(t.Count(), history) {
			if !yield(age, t.past(age)[direction]) {
				return
			}
		}
	}
}

// Wander is how fast the clock's drift seems to wander, in ppb/√s, or infinity while that is unknown.
func (t *Tracker) Wander() (mean float64) {
	if !t.agreed || t.Count() < warmUp {
		return math.Inf(1)
	}
	for i, weight := range t.bank.weights {
		mean += weight * wanders[i]
	}
	return mean
}
