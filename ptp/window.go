package ptp

import (
	"math"
	"time"

	"example.com/tommy/ptp/internal/track"
)

const (
	windowSize = 2 * track.Quantiles
	// A new window costs the ordering model a row of edge numbers, unlike a new offset. So
	// one is kept for windowLife, unless its width is wrong by the factor urgentChange, and
	// then for as long as it is within smallChange.
	windowLife   = int64(4 * time.Second)
	urgentChange = 2.2
	smallChange  = 1.2
	// Stamps are whole nanoseconds, and no error is worth telling apart from a minute.
	leastDeviation, greatestDeviation = 2, 60e9
)

// window holds the likely errors of the estimate, each with both signs: the error's
// direction is unknown, or the estimate would have been moved.
type window struct {
	made        int64
	width       float64
	corrections []int64
}

func (w *window) update(now int64, shape *track.Shape, deviation float64) {
	deviation = min(max(deviation, leastDeviation), greatestDeviation)
	width := deviation * (shape[track.Quantiles/2] + shape[track.Quantiles-2])
	change := max(width/w.width, w.width/width)
	if w.corrections != nil && (change < smallChange || change < urgentChange && now-w.made < windowLife) {
		return
	}
	*w = window{made: now, width: width, corrections: make([]int64, windowSize)}
	for i, size := range shape {
		c := int64(math.Round(size * deviation))
		w.corrections[track.Quantiles+i], w.corrections[track.Quantiles-1-i] = c, -c
	}
}

func (w *window) uncertainty() int64 { return w.corrections[windowSize-2] }
