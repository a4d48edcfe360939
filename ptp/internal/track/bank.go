package track

import (
	"math"

	"example.com/tommy/ptp/internal/envelope"
)

// wanders spans oscillators from oven-controlled to slewed by a daemon, in ppb/√s.
var wanders = [...]float64{2, 8, 32, 128}

const (
	// A point is far, and skips the filters, if it queued for this long and this many deviations.
	farExcess     = 1000
	farDeviations = 25
	// Scores fade so that the choice of wander can change, and are discounted because the
	// density that they rest on was learnt from the same points.
	scoreMemory   = 0.998
	scoreDiscount = 0.5
)

// belief is a state and its standard deviations.
type belief struct{ mean, deviation [states]float64 }

// bank runs one kalman for each wander, and weighs them by how well they predict.
type bank struct {
	at, base int64 // the reference time of the states, and the zero of their offsets
	filters  [len(wanders)]kalman
	weights  [len(wanders)]float64
	best     int
	density  density
	evidence tally
}

// restart forgets the points, but keeps the density.
func (b *bank) restart(from belief) {
	for i, wander := range wanders {
		b.filters[i] = kalman{wander: wander * wander, x: from.mean}
		for j, deviation := range from.deviation {
			b.filters[i].p[j][j] = deviation * deviation
		}
	}
	b.weigh()
	b.evidence = tally{}
}

// add takes in an exchange, and returns how many of its points were near the floor.
func (b *bank) add(points [2]envelope.Point) (near int) {
	at := points[envelope.Forward].At
	for direction, p := range points {
		sign := envelope.Sign(direction)
		o := observation{delay: float64(p.Delay - sign*b.base), sign: float64(sign), lag: seconds(p.At - at)}
		best := b.filters[b.best]
		best.advance(seconds(at - b.at))
		excess, variance, _ := best.compare(o)
		if excess > farExcess && excess*excess > farDeviations*farDeviations*variance {
			b.evidence.addFar(excess)
			continue
		}
		for i := range b.filters {
			b.filters[i].advance(seconds(at - b.at))
			b.filters[i].update(o, &b.density, &b.evidence, b.weights[i])
		}
		b.at = at
		near++
	}
	if near > 0 {
		b.weigh()
	}
	return near
}

func (b *bank) weigh() {
	for i := range b.filters {
		b.filters[i].score *= scoreMemory
	}
	for i := range b.filters {
		if b.filters[i].score > b.filters[b.best].score {
			b.best = i
		}
	}
	total := 0.0
	for i := range b.filters {
		b.weights[i] = decay(min(scoreDiscount*(b.filters[b.best].score-b.filters[i].score), reach))
		total += b.weights[i]
	}
	for i := range b.weights {
		b.weights[i] /= total
	}
}

// belief blends the filters at a reference time.
func (b *bank) belief(at int64) (blend belief) {
	filters := b.filters
	for i := range filters {
		filters[i].advance(seconds(at - b.at))
		for j, x := range filters[i].x {
			blend.mean[j] += b.weights[i] * x
		}
	}
	for j, mean := range blend.mean {
		variance := 0.0
		for i := range filters {
			apart := filters[i].x[j] - mean
			variance += b.weights[i] * (filters[i].p[j][j] + apart*apart)
		}
		blend.deviation[j] = math.Sqrt(variance)
	}
	return blend
}

func seconds(elapsed int64) float64 { return float64(elapsed) / 1e9 }
