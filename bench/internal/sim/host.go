package sim

import (
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"example.com/tommy/ptp"
)

const (
	// origin is the reference time at which all clients log in.
	origin     = int64(1_800_000_000e9)
	wanderStep = 20 * time.Millisecond
	turnaround = int64(20 * time.Microsecond)
	// maxBurst ends the start-up burst of an estimator that never asks for the set interval.
	maxBurst = 256
)

// Each use of chance has a stream of its own, so that changing one setting disturbs no other.
const (
	clockStream = iota
	probeStream
	forwardStream
	backwardStream
	fitStream
	momentStream
	eventStream
	trafficStream
	pathStream
)

func (w World) random(stream, index int) *rand.Rand {
	mixer := rand.NewPCG(w.Seed, uint64(stream)<<32|uint64(index))
	return rand.New(rand.NewPCG(mixer.Uint64(), mixer.Uint64()))
}

func jitter(r *rand.Rand, deviation time.Duration) int64 {
	return int64(math.Round(r.NormFloat64() * float64(deviation)))
}

// oscillator is a clock that nobody steers. Its frequency is a random walk.
type oscillator struct {
	random        *rand.Rand
	offset        int64
	drift, wander float64
	gained        []float64 // nanoseconds, at each wanderStep from the origin
}

func (o *oscillator) read(t int64) int64 {
	i, rest := int((t-origin)/int64(wanderStep)), (t-origin)%int64(wanderStep)
	for len(o.gained) < i+2 {
		o.gained = append(o.gained, o.gained[len(o.gained)-1]+o.drift*float64(wanderStep))
		o.drift += o.wander * math.Sqrt(wanderStep.Seconds()) * o.random.NormFloat64()
	}
	gained := o.gained[i] + (o.gained[i+1]-o.gained[i])*float64(rest)/float64(wanderStep)
	return t + o.offset + int64(math.Round(gained))
}

// step is where NTP puts a clock: from at on, it reads the oscillator plus correction.
type step struct{ at, correction int64 }

// host is one client. The estimator and the baselines see the very same probes.
type host struct {
	oscillator
	forward, backward link
	noise             time.Duration
	interval          time.Duration
	chance            *rand.Rand

	estimator   *ptp.Estimator
	steps       []step
	flying      ptp.Exchange
	port        int // of flying
	onePort     bool
	sent        int64 // when flying left
	lands       int64
	fastestTrip int64 // of any probe, without the turnaround
	settled     bool  // the start-up burst is over
}

func newHost(w World, index int, delays distribution) *host {
	r := w.random(clockStream, index)
	h := &host{
		oscillator: oscillator{
			random: r, offset: jitter(r, w.Offset), drift: r.NormFloat64() * w.Drift / 1e6,
			wander: w.Wander / 1e9, gained: []float64{0},
		},
		onePort: w.OnePort, noise: w.Noise, interval: w.ProbeInterval, chance: w.random(probeStream, index),
		estimator: ptp.NewEstimator(ptp.EstimatorConfig{Interval: w.ProbeInterval}),
	}
	longer := 2 * jitter(r, w.Asymmetry)
	h.forward, h.backward = link{distribution: delays, extra: max(longer, 0)}, link{distribution: delays, extra: max(-longer, 0)}
	if index == 0 {
		h.forward.extra += int64(w.Far)
		h.backward.extra += int64(w.Far)
	}
	if w.Latency == Congested {
		h.forward.congestion = &congestion{random: w.random(forwardStream, index)}
		h.backward.congestion = &congestion{random: w.random(backwardStream, index)}
	}
	if w.Latency == ECMP {
		hashFlows(w.random(pathStream, index), &h.forward, &h.backward)
	}
	h.send(origin + h.chance.Int64N(int64(100*time.Millisecond)))
	return h
}

func (h *host) send(now int64) {
	if !h.onePort {
		h.port = h.estimator.NextPort()
	}
	arrival := now + h.forward.delayFrom(h.port, h.chance, now)
	reply := arrival + turnaround
	h.sent, h.lands = now, reply+h.backward.delayFrom(h.port, h.chance, reply)
	h.flying = ptp.Exchange{
		T1: now + jitter(h.chance, h.noise), T2: h.read(arrival) + jitter(h.chance, h.noise),
		T3: h.read(reply) + jitter(h.chance, h.noise), T4: h.lands + jitter(h.chance, h.noise),
	}
}

// probeUntil takes in the exchanges that are complete by now. One probe is under way at a time.
func (h *host) probeUntil(now int64) {
	for h.lands <= now {
		x := h.flying
		if trip := h.lands - h.sent - turnaround; len(h.steps) == 0 || trip < h.fastestTrip {
			h.fastestTrip = trip
		}
		h.estimator.AddFrom(h.port, x)
		h.steps = append(h.steps, step{h.lands, (x.T1 - x.T2 + x.T4 - x.T3) / 2})
		pause := h.estimator.Pause()
		if h.settled = h.settled || pause >= h.interval || len(h.steps) >= maxBurst; h.settled {
			pause = max(pause, h.interval)
		}
		h.send(max(h.sent+int64(pause), h.lands))
	}
}

func (h *host) stepsUntil(t int64) []step {
	return h.steps[:sort.Search(len(h.steps), func(i int) bool { return h.steps[i].at > t })]
}

// steppedBy returns what NTP has added to the clock by t.
func (h *host) steppedBy(t int64) int64 {
	if steps := h.stepsUntil(t); len(steps) > 0 {
		return steps[len(steps)-1].correction
	}
	return 0
}

// lastSteps returns the sizes of up to n steps before t. The first ever, which set the clock, is left out.
func (h *host) lastSteps(t int64, n int) []int64 {
	steps := h.stepsUntil(t)
	if len(steps) < 2 {
		return []int64{0}
	}
	var sizes []int64
	for i := max(1, len(steps)-n); i < len(steps); i++ {
		sizes = append(sizes, steps[i].correction-steps[i-1].correction)
	}
	return sizes
}
