package track

import (
	"math"
	"slices"
)

// Quantiles is the number of sizes in a Shape.
const Quantiles = 32

// Shape holds evenly spaced quantiles of the size of the error, in units of Fix.Deviation.
type Shape [Quantiles]float64

// firstShape stands in until errors have been seen. It is logistic: errors have longer
// tails than a Gaussian's.
var firstShape = func() (s Shape) {
	for i := range s {
		p := (float64(i) + 0.5) / Quantiles
		s[i] = 0.62 * math.Log((1+p)/(1-p))
	}
	return s
}()

// learn moves the shape towards a set of observed errors.
func (s *Shape) learn(observed []float64, weight float64) {
	const largest = 1.5 // one bad stretch must not widen the window for minutes
	slices.Sort(observed)
	for i := range s {
		if size := observed[(2*i+1)*len(observed)/(2*Quantiles)]; size >= 0 { // not NaN
			s[i] += weight * (min(size, largest*s[i]) - s[i])
		}
	}
	slices.Sort(s[:])
}
