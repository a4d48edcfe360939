package track

import (
	"math"
	"math/rand/v2"
	"testing"

	"example.com/tommy/ptp/internal/envelope"
)

type delays func(*rand.Rand) float64

func normal(mean, deviation float64) delays {
	return func(r *rand.Rand) float64 { return mean + deviation*r.NormFloat64() }
}

// queues is a path through some queues, each with the same mean wait.
func queues(count int, wait float64) delays {
	return func(r *rand.Rand) float64 {
		delay := 1000.0
		for range count {
			delay += wait * r.ExpFloat64()
		}
		return delay
	}
}

func mostly(usual, rare delays) delays {
	return func(r *rand.Rand) float64 {
		if r.IntN(10) == 0 {
			return rare(r)
		}
		return usual(r)
	}
}

// errorRatio returns the RMS error with the average over that without, in the second minute
// of probing wandering clocks ten times a second.
func errorRatio(forward, backward delays) float64 {
	var with, without float64
	for seed := range uint64(16) {
		r := rand.New(rand.NewPCG(seed, 1588))
		var t Tracker
		correction, rate := r.NormFloat64()*1e9, r.NormFloat64()*10_000
		for i := range int64(1200) {
			now := i * 1e8
			correction, rate = correction+rate/10, rate+10*math.Sqrt(0.1)*r.NormFloat64()
			t.Add([2]envelope.Point{
				envelope.Forward:  {At: now, Delay: int64(forward(r) - correction)},
				envelope.Backward: {At: now + 1000, Delay: int64(backward(r) + correction)},
			})
			if i >= 600 && i%20 == 0 {
				plain := t
				plain.average = average{}
				a, b := float64(t.At(now).Correction)-correction, float64(plain.At(now).Correction)-correction
				with, without = with+a*a, without+b*b
			}
		}
	}
	return math.Sqrt(with / without)
}

func TestAverageCountsOnlyWhereItHelps(t *testing.T) {
	bell := normal(50_000, 10_000)
	for _, c := range []struct {
		name              string
		forward, backward delays
		most              float64
	}{
		{"no floor", bell, bell, 0.55},
		{"sharp floor", queues(1, 10_000), queues(1, 10_000), 1.001},
		{"sharp floor, unequal queues", queues(1, 10_000), queues(1, 11_000), 1.001},
		{"soft floor, unequal queues", queues(4, 5000), queues(4, 6000), 1.05},
		// The directions vary alike here, so only the floor gives the bias away, and only in part.
		{"a standing queue", queues(4, 5000), mostly(normal(46_000, 5000), queues(4, 5000)), 1.25},
		{"a short standing queue", queues(4, 5000), mostly(normal(33_000, 8900), queues(4, 5000)), 1.35},
	} {
		ratio := errorRatio(c.forward, c.backward)
		t.Logf("%s: %.3f", c.name, ratio)
		if !(ratio <= c.most) {
			t.Errorf("%s: averaging multiplies the error by %.3f, want at most %v", c.name, ratio, c.most)
		}
	}
}
