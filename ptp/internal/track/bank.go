package track

import (
	"math"

	"example.com/tommy/ptp/internal/envelope"
)

// wanders spans oscillators from oven-controlled to slewed by a daemon, in ppb/√s.
var wanders = [...]float64{0.4, 2, 8, 32, 128}

const (
	// A point is far, and skips the filters, if it queued for this long and this many deviations.
	farExcess     = 1000
	farDeviations = 25
	// Scores fade so that the choice of wander can change, and are discounted because the
	// density that they rest on was learnt from the same points.
	scoreMemory   = 0.999
	scoreDiscount = 0.7
	// A filter this far behind the best sleeps, unless it is the best one's neighbour.
	sleepScore = 8
)

// belief is a state and its standard deviations.
type belief struct{ mean, deviation [states]float64 }

// bank runs one kalman for each wander, and weighs them by how well they predict.
type bank struct {
	at, base int64 // the reference time of the states, and the zero of their offsets
	filters  [len(wanders)]kalman
	weights  [len(wanders)]float64
	asleep   [len(wanders)]bool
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
	b.asleep, b.evidence = [len(wanders)]bool{}, tally{}
	b.weigh(false)
}

// add takes in an exchange, and returns how many of its points were near the floor. If
// alone, only the best filter runs.
func (b *bank) add(points [2]envelope.Point, alone bool) (near int) {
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
			if b.asleep[i] = b.asleep[i] || alone && i != b.best; !b.asleep[i] {
				b.filters[i].advance(seconds(at - b.at))
				b.filters[i].update(o, &b.density, &b.evidence, b.weights[i])
			}
		}
		b.at = at
		near++
	}
	if near > 0 {
		b.weigh(alone)
	}
	return near
}

// weigh also puts filters to sleep, and wakes them as copies of the best.
func (b *bank) weigh(alone bool) {
	for i := range b.filters {
		b.filters[i].score *= scoreMemory
	}
	for i := range b.filters {
		if !b.asleep[i] && b.filters[i].score > b.filters[b.best].score {
			b.best = i
		}
	}
	best, total := &b.filters[b.best], 0.0
	for i := range b.filters {
		f, wanted := &b.filters[i], i == b.best || !alone && max(i-b.best, b.best-i) == 1
		if b.asleep[i] && wanted {
			f.x, f.p, f.score = best.x, best.p, best.score-sleepScore
		}
		behind := best.score - f.score
		b.asleep[i], b.weights[i] = !wanted && (b.asleep[i] || behind > sleepScore), 0
		if !b.asleep[i] {
			b.weights[i] = decay(scoreDiscount * behind)
			total += b.weights[i]
		}
	}
	for i := range b.weights {
		b.weights[i] /= total
	}
}

// belief blends the filters at a reference time.
func (b *bank) belief(at int64) belief {
	return mix(b.filters[:], b.weights[:], b.best, seconds(at-b.at))
}

// mix blends filters, dt seconds on, by weights that sum to 1. What they differ by counts as error.
func mix(filters []kalman, weights []float64, heaviest int, dt float64) (blend belief) {
	best := filters[heaviest]
	best.advance(dt)
	var shift, squares [states]float64 // from the best
	for i, weight := range weights {
		if weight == 0 {
			continue
		}
		f := filters[i]
		f.advance(dt)
		for j := range states {
			apart := f.x[j] - best.x[j]
			shift[j] += weight * apart
			squares[j] += weight * (f.p[j][j] + apart*apart)
		}
	}
	for j := range states {
		blend.mean[j], blend.deviation[j] = best.x[j]+shift[j], math.Sqrt(squares[j]-shift[j]*shift[j])
	}
	return blend
}

func seconds(elapsed int64) float64 { return float64(elapsed) / 1e9 }
