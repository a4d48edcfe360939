package ptp

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// delays draws the one-way delay of a packet sent at a reference time.
type delays func(r *rand.Rand, now int64, backward bool) int64

// world is one client with a wandering clock, behind a network.
type world struct {
	*Estimator
	random        *rand.Rand
	delay         delays
	now, updated  int64
	offset        int64   // local minus reference, at the start and by steps
	phase, drift  float64 // what drift and wander have added
	wander, noise float64
}

func newWorld(seed uint64, delay delays) *world {
	r := rand.New(rand.NewPCG(seed, 1588))
	const epoch = 1_800_000_000e9
	return &world{
		Estimator: NewEstimator(EstimatorConfig{}), random: r, delay: delay, now: epoch, updated: epoch,
		offset: int64(r.NormFloat64() * 1e9), drift: r.NormFloat64() * 10e-6, wander: 10e-9, noise: 10,
	}
}

func (w *world) local(t int64) int64 {
	return t + w.offset + int64(w.phase+w.drift*float64(t-w.updated))
}

func (w *world) exchange() Exchange {
	elapsed := float64(w.now - w.updated)
	w.phase += w.drift * elapsed
	w.drift += w.wander * math.Sqrt(elapsed/1e9) * w.random.NormFloat64()
	w.updated = w.now
	noise := func() int64 { return int64(w.noise * w.random.NormFloat64()) }
	arrival := w.now + w.delay(w.random, w.now, false)
	reply := arrival + 20_000
	return Exchange{
		w.now + noise(), w.local(arrival) + noise(),
		w.local(reply) + noise(), reply + w.delay(w.random, w.now, true) + noise(),
	}
}

func (w *world) run(d time.Duration) {
	for end := w.now + int64(d); w.now < end; {
		w.Add(w.exchange())
		w.now += int64(w.Pause())
	}
}

// look returns the estimate and its error at this moment.
func (w *world) look() (Estimate, int64) {
	e := w.Estimate(w.now)
	return e, miss(e, w.local(w.now), w.now)
}

// sample is one client's error at one moment, with the window that claims to cover it.
type sample struct {
	miss   int64
	window []int64
}

// score gives the rank agreement of events a mean gap apart, in groups of 25, and the worst
// distance between confidence and observed frequency of neighbours in a well-filled decile.
func score(samples []sample, gap float64) (agreement, miscalibration float64) {
	const groups, size = 1200, 25
	type event struct {
		sample
		truth int64
	}
	r := rand.New(rand.NewPCG(1, 2))
	var count, claimed, right [10]float64
	for range groups {
		var events [size]event
		for i := 1; i <= size; i++ {
			events[i-1] = event{samples[r.IntN(len(samples))], int64(r.Float64() * size * gap)}
		}
		slices.SortFunc(events[:], func(a, b event) int { return int(a.truth + a.miss - b.truth - b.miss) })
		for i, a := range events[:size-1] {
			for _, b := range events[i+1:] {
				agreement += math.Copysign(1, float64(b.truth-a.truth))
			}
			b := events[i+1]
			p := probability(a.window, b.window, b.truth+b.miss-a.truth-a.miss)
			decile := min(int(p*10), 9)
			count[decile]++
			claimed[decile] += p
			if a.truth < b.truth {
				right[decile]++
			}
		}
	}
	for i, n := range count {
		if d := (claimed[i] - right[i]) / n; n >= 1000 && math.Abs(d) > math.Abs(miscalibration) {
			miscalibration = d
		}
	}
	return agreement / (groups * size * (size - 1) / 2), miscalibration
}

// probability is the share of pairs of sorted corrections with a − b < apart.
func probability(a, b []int64, apart int64) float64 {
	pairs, i := 0, 0
	for _, y := range b {
		for i < len(a) && a[i]-y < apart {
			i++
		}
		pairs += i
	}
	return float64(pairs) / float64(len(a)*len(b))
}

// fabric has two path lengths and mostly long queues, like a busy leaf-spine network.
func fabric(r *rand.Rand, _ int64, _ bool) int64 {
	switch u := r.Float64(); {
	case u < 0.02:
		return 650
	case u < 0.07:
		return 1200
	case u < 0.25:
		return 1200 + int64(r.ExpFloat64()*700)
	}
	return 1200 + int64(r.ExpFloat64()*130_000)
}

func exponential(mean float64) delays {
	return func(r *rand.Rand, _ int64, _ bool) int64 { return 5000 + int64(r.ExpFloat64()*mean) }
}

func lognormal(median, sigma float64) delays {
	return func(r *rand.Rand, _ int64, _ bool) int64 {
		return 1000 + int64(median*math.Exp(sigma*r.NormFloat64()))
	}
}

// congested adds a standing queue that comes and goes for seconds, in each direction by itself.
func congested(base delays) delays {
	var until [2]int64
	var standing [2]bool
	return func(r *rand.Rand, now int64, backward bool) int64 {
		d := 0
		if backward {
			d = 1
		}
		if now >= until[d] {
			standing[d], until[d] = r.IntN(3) == 0, now+int64(r.ExpFloat64()*3e9)
		}
		if standing[d] {
			return base(r, now, backward) + 20_000 + r.Int64N(100_000)
		}
		return base(r, now, backward)
	}
}
