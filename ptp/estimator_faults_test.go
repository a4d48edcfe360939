package ptp

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"example.com/tommy/core"
)

func TestFarAndFastClocks(t *testing.T) {
	for seed, offset := range []int64{3e9, -3e9, 37e9, -37e9} {
		for _, drift := range []float64{100e-6, -100e-6} {
			w := newWorld(uint64(seed), fabric)
			w.offset, w.drift = offset, drift
			w.run(40 * time.Second)
			w.expectWithin(t, 600)
		}
	}
}

func TestStepOfTheReference(t *testing.T) {
	for seed, step := range []int64{37e9, -37e9, 1e6, -1e6, -3600e9} {
		w := settled(uint64(seed), exponential(500))
		w.now, w.updated, w.offset = w.now+step, w.updated+step, w.offset-step
		w.run(time.Second)
		w.expectWithin(t, 400)
	}
}

// No probe can tell this from a step of half the size, so that is the error to expect.
func TestRouteChangeInOneDirection(t *testing.T) {
	for seed, change := range []int64{-3000, 3000, 40_000} {
		for _, changed := range []bool{false, true} {
			w := settled(uint64(seed), exponential(500))
			w.delay = func(r *rand.Rand, now int64, backward bool) int64 {
				if backward == changed {
					return exponential(500)(r, now, backward) + change
				}
				return exponential(500)(r, now, backward)
			}
			w.run(3 * time.Minute)
			want := -change / 2
			if changed {
				want = -want
			}
			if e, off := w.look(); !e.Usable || max(off-want, want-off, e.Uncertainty) > 300 {
				t.Errorf("change of %d, backward %v: off by %d, want %d; %+v", change, changed, off, want, e)
			}
		}
	}
}

func TestLostLateAndDoubledProbes(t *testing.T) {
	for seed := range uint64(8) {
		w := newWorld(seed, exponential(500))
		var held []Exchange
		for range 500 {
			switch x := w.exchange(); w.random.IntN(5) {
			case 0: // lost
			case 1: // overtaken by the next few
				held = append(held, x)
			case 2: // its reply stood in a queue
				x.T4 += w.Pause().Nanoseconds() / 2
				w.Add(x)
			case 3:
				w.Add(x)
				w.Add(x)
			default:
				for _, late := range append([]Exchange{x}, held...) {
					w.Add(late)
				}
				held = nil
			}
			w.now += int64(w.Pause())
		}
		w.expectWithin(t, 300)
	}
}

func TestWindowTakesItsShapeFromThePath(t *testing.T) {
	// lean is 0 for symmetric windows, and 1 if they are all upper tail.
	lean := func(forward, backward delays) (mean float64) {
		const seeds = 8
		for seed := range uint64(seeds) {
			e, _ := settled(seed, func(r *rand.Rand, now int64, back bool) int64 {
				if back {
					return backward(r, now, back)
				}
				return forward(r, now, back)
			}).look()
			low, high := e.Clock.Window[1], e.Clock.Window[62]
			mean += float64(high+low) / float64(high-low) / seeds
		}
		return mean
	}
	busy, quiet := exponential(5000), exponential(100)
	if out, back, even := lean(busy, quiet), lean(quiet, busy), lean(busy, busy); out < 0.15 || back > -0.15 || math.Abs(even) > 0.1 {
		t.Errorf("windows lean by %.2f with queues forward, %.2f with queues back, and %.2f with both", out, back, even)
	}
}

// A client reports what it likes, and one bad Clock would spoil the model for all.
func FuzzAnyStampsGiveAClockThatTheCoreAccepts(f *testing.F) {
	for seed := range uint64(64) {
		r, script := rand.New(rand.NewPCG(seed, 0)), []byte{}
		for range 60 {
			script = binary.LittleEndian.AppendUint64(script, r.Uint64())
		}
		f.Add(seed, script)
	}
	f.Fuzz(func(t *testing.T, seed uint64, script []byte) {
		r := rand.New(rand.NewPCG(seed, 1))
		anyUpTo := func(bits byte) int64 { return r.Int64() >> (63 - bits%64) }
		e, now, shift := NewEstimator(EstimatorConfig{}), int64(1_800_000_000e9), int64(0)
		for ; len(script) >= 8; script = script[8:] {
			if script[0]%2 == 0 {
				shift = anyUpTo(script[1]) * (1 - 2*r.Int64N(2))
			}
			for range 1 + script[2]%4*script[2]%40 {
				now += 1 + anyUpTo(script[3]%38)
				trip, arrival := anyUpTo(script[4]%37), now+shift+anyUpTo(script[5]%64*(script[6]%2))
				e.Add(Exchange{now, arrival, arrival + r.Int64N(trip+1)*int64(script[7]%2), now + trip})
			}
			estimate := e.Estimate(now + anyUpTo(script[6]%48))
			if c := estimate.Clock; !slices.IsSorted(c.Window) || estimate.Uncertainty < 0 || estimate.Usable && len(c.Window) == 0 {
				t.Fatalf("bad window in %+v", estimate)
			}
			if _, err := core.NewModel(0.5, []core.Clock{estimate.Clock}, nil); err != nil {
				t.Fatal(err)
			}
		}
	})
}
