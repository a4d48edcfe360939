package track

import "math"

// The state of a kalman. Units are nanoseconds, and seconds for elapsed time.
const (
	offset = iota
	drift
	floor
	states
)

const (
	// floorWander lets the floor creep, in ns² a second.
	floorWander = 1
	// A point this many deviations under the floor shows that the state is wrong, and costs
	// the filter jumpPenalty in log-likelihood.
	jumpDeviations = 3
	jumpPenalty    = 5
	// reach is the squared distance, in deviations, past which a bump cannot explain a point.
	reach = 18
	// leastShare is the least part of a point that is worth counting as evidence.
	leastShare = 1e-3
)

// kalman follows one clock, given how fast its drift wanders. Its noise is not Gaussian, so
// each update keeps the mean and covariance of the exact posterior (assumed-density filtering).
type kalman struct {
	wander float64 // variance that the drift gains in a second
	x      [states]float64
	p      [states][states]float64
	score  float64 // log-likelihood of the points so far
}

// observation is one point: delay = sign·(offset + lag·drift) + floor + queueing.
type observation struct{ delay, sign, lag float64 }

// advance moves the state by dt seconds, forwards or back.
func (f *kalman) advance(dt float64) {
	p, q := &f.p, f.wander*math.Abs(dt)
	f.x[offset] += dt * f.x[drift]
	p[offset][offset] += dt*(2*p[offset][drift]+dt*p[drift][drift]) + q*dt*dt/3
	p[offset][drift] += dt*p[drift][drift] + q*dt/2
	p[offset][floor] += dt * p[drift][floor]
	p[drift][drift] += q
	p[floor][floor] += floorWander * math.Abs(dt)
	p[drift][offset], p[floor][offset] = p[offset][drift], p[offset][floor]
}

// compare returns how long o seems to have queued, the variance of that figure, and its
// covariance with the state.
func (f *kalman) compare(o observation) (excess, variance float64, gain [states]float64) {
	for i := range gain {
		gain[i] = o.sign*(f.p[i][offset]+o.lag*f.p[i][drift]) + f.p[i][floor]
	}
	excess = o.delay - o.sign*(f.x[offset]+o.lag*f.x[drift]) - f.x[floor]
	return excess, o.sign*(gain[offset]+o.lag*gain[drift]) + gain[floor], gain
}

// update takes in a point, and adds share of it to the evidence.
func (f *kalman) update(o observation, d *density, evidence *tally, share float64) {
	excess, variance, gain := f.compare(o)
	if excess < 0 && excess*excess > jumpDeviations*jumpDeviations*(variance+d.variance[0]) {
		f.loosen(excess*excess, variance)
		excess, variance, gain = f.compare(o)
	}
	var likelihoods, precisions [bumps]float64
	var pull, curvature float64
	total := 1e-4 / (1000 + math.Abs(excess)) // a point that no bump explains
	for k := range bumps {
		distance, spread := excess-d.mean[k], variance+d.variance[k]
		if distance*distance > reach*spread {
			continue
		}
		precision := 1 / spread
		slope := distance * precision
		l := d.weight[k] * decay(slope*distance/2) * math.Sqrt(precision*(0.5/math.Pi))
		likelihoods[k], precisions[k] = l, precision
		total, pull, curvature = total+l, pull+l*slope, curvature+l*(precision-slope*slope)
	}
	pull /= total
	f.correct(gain, pull, curvature/total+pull*pull)
	f.score += math.Log(total)
	share /= total
	for k := range bumps {
		if l := likelihoods[k] * share; l > leastShare {
			own := d.variance[k] * precisions[k] // the part of the distance that is queueing
			evidence.add(k, l, d.mean[k]+own*(excess-d.mean[k]), own*variance)
		}
	}
}

func (f *kalman) correct(gain [states]float64, pull, curvature float64) {
	for i := range states {
		f.x[i] += gain[i] * pull
		for j := range states {
			f.p[i][j] -= gain[i] * gain[j] * curvature
		}
	}
}

const decaySteps = 64 // for each unit

var decays = func() (d [reach*decaySteps + 1]float64) {
	for i := range d {
		d[i] = math.Exp(-float64(i) / decaySteps)
	}
	return d
}()

// decay is within 1% of exp(-x) for x from 0 to reach, at a fraction of the cost.
func decay(x float64) float64 { return decays[min(uint(int(x*decaySteps+0.5)), reach*decaySteps)] }

// loosen admits an error that the covariance had ruled out.
func (f *kalman) loosen(squaredError, variance float64) {
	f.p[offset][offset] += squaredError
	f.p[floor][floor] += squaredError / 4
	f.p[drift][drift] *= 1 + min(squaredError/variance, 100)/4
	f.score -= jumpPenalty
}
