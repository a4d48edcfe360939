package clock

import "math"

// BoundLife is how far from its Anchor a Bound says anything, in nanoseconds.
const BoundLife = int64(60e9)

// Bound holds the true time of a client's stamp, whatever the asymmetry of its path. It is
// relative to the corrected time that the client's model gives. The zero value is unknown.
type Bound struct {
	// Anchor is a time on the reference clock.
	Anchor int64
	// Low and High are the least and the most that must be added to a corrected time at Anchor to
	// make it true. Low is below High, but need not be below zero.
	Low, High int64
	// Drift is how far off the model's drift can be at Anchor, in parts per billion.
	Drift int64
	// Wander is how fast the clock's frequency is taken to change at most, in parts per billion a second.
	Wander int64
}

// Known reports whether b bounds anything.
func (b Bound) Known() bool { return b.Low < b.High }

// At returns the earliest and the latest that a stamp with this corrected time was truly taken.
func (b Bound) At(corrected int64) (earliest, latest int64, known bool) {
	distance := math.Abs(float64(corrected)-float64(b.Anchor)) + float64(max(-b.Low, b.High))
	if !b.Known() || distance > float64(BoundLife) {
		return 0, 0, false
	}
	seconds := distance / 1e9
	widening := int64(math.Ceil(seconds * (float64(b.Drift) + float64(b.Wander)*seconds/2)))
	return corrected + b.Low - widening, corrected + b.High + widening, true
}
