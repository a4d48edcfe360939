package ptp

import (
	"math"
	"time"

	"example.com/tommy/ptp/internal/track"
)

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
