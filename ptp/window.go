package ptp

import (
	"math"

	"example.com/tommy/ptp/internal/envelope"
)

const windowSize = 64

// window holds the likely errors of the estimate.
type window struct {
	scale  float64
	handed []int64
}

func (w *window) corrections(band *envelope.Band, now int64) ([]int64, int64) {
	if scale := min(band.ErrorAt(now), 1e15); math.Abs(scale-w.scale) > w.scale/8 {
		w.scale, w.handed = scale, make([]int64, windowSize)
		for i := range windowSize / 2 {
			e := int64(math.Round(-0.5 * scale * math.Log(1-(float64(i)+0.5)/(windowSize/2))))
			w.handed[windowSize/2+i], w.handed[windowSize/2-1-i] = e, -e
		}
	}
	return w.handed, w.handed[windowSize-2]
}
