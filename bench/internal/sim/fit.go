package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"
)

// NoFit takes the delays as they are.
const NoFit = "none"

// Fits returns the shapes that can stand in for the delays.
func Fits() []string { return []string{NoFit, "normal", "bimodal", "pareto"} }

// fit returns the likeliest distribution of a shape, cut to the range of the delays.
func fit(shape string, delays distribution, r *rand.Rand) (distribution, error) {
	if shape == NoFit {
		return delays, nil
	}
	sample := make([]float64, 4000)
	for i := range sample {
		sample[i] = delays(r)
	}
	slices.Sort(sample)
	var fitted distribution
	switch shape {
	case "normal":
		fitted = fitNormal(sample, nil).draw
	case "bimodal":
		fitted = fitBimodal(sample)
	case "pareto":
		fitted = fitPareto(sample)
	default:
		return nil, fmt.Errorf("--fit is %q; use one of %s", shape, strings.Join(Fits(), ", "))
	}
	least, most := sample[0], sample[len(sample)-1]
	return func(r *rand.Rand) float64 {
		// Clamping would pile delays on the floor, which is just what an estimator likes best.
		for range 100 {
			if delay := fitted(r); delay >= least && delay <= most {
				return delay
			}
		}
		return least
	}, nil
}

type normal struct{ mean, deviation float64 }

func fitNormal(sample, weights []float64) normal {
	mean, deviation := stat.PopMeanStdDev(sample, weights)
	return normal{mean, max(deviation, 1)}
}

func (n normal) draw(r *rand.Rand) float64 { return n.mean + n.deviation*r.NormFloat64() }

func (n normal) logDensity(x float64) float64 {
	z := (x - n.mean) / n.deviation
	return -z*z/2 - math.Log(n.deviation)
}

// fitBimodal mixes two normals by expectation-maximisation, from the halves of a sorted sample.
func fitBimodal(sample []float64) distribution {
	n := len(sample)
	low, high, share := fitNormal(sample[:n/2], nil), fitNormal(sample[n/2:], nil), 0.5
	inLow, inHigh := make([]float64, n), make([]float64, n)
	for range 40 {
		for i, x := range sample {
			inLow[i] = 1 / (1 + (1-share)/share*math.Exp(high.logDensity(x)-low.logDensity(x)))
			inHigh[i] = 1 - inLow[i]
		}
		low, high, share = fitNormal(sample, inLow), fitNormal(sample, inHigh), stat.Mean(inLow, nil)
	}
	return func(r *rand.Rand) float64 {
		if r.Float64() < share {
			return low.draw(r)
		}
		return high.draw(r)
	}
}

func fitPareto(sample []float64) distribution {
	scale := max(sample[0], 1)
	tail := math.Log(stat.GeometricMean(sample, nil) / scale)
	return func(r *rand.Rand) float64 { return scale * math.Exp(tail*r.ExpFloat64()) }
}
