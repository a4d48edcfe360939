package ptp

import (
	"math/rand/v2"
	"testing"
	"time"
)

// lopsided adds a delay to one direction: the way back if it is negative.
func lopsided(base delays, extra int64) delays {
	return func(r *rand.Rand, now int64, backward bool) int64 {
		if backward == (extra < 0) {
			return base(r, now, backward) + max(extra, -extra)
		}
		return base(r, now, backward)
	}
}

// holds reports whether there is a bound, and whether the truth is in it a while later.
func (w *world) holds(after time.Duration) (known, inside bool) {
	e := w.Estimate(w.now)
	w.run(after)
	earliest, latest, known := e.Bound.At(w.now + miss(e, w.local(w.now), w.now))
	return known, earliest <= w.now && w.now <= latest
}

func TestBoundHoldsTheTruthUnderAnyAsymmetry(t *testing.T) {
	for name, base := range map[string]delays{"fabric": fabric, "congested": congested(fabric), "exponential": exponential(10_000)} {
		for seed, extra := range []int64{0, 2000, -20_000, 1_000_000, -1_000_000} {
			for _, wander := range []float64{10e-9, 100e-9} {
				w := newWorld(uint64(seed), lopsided(base, extra))
				w.wander, w.config.Asymmetry = wander, 7000 // a wrong setting moves the model, not the bound
				w.run(time.Second)
				unknown := 0
				const looks = 100
				for range looks {
					if known, inside := w.holds(500 * time.Millisecond); !known {
						unknown++
					} else if !inside {
						t.Fatalf("%s, %d ns longer, wander %g: the truth left the bound after %v", name, extra, wander, time.Duration(w.now-w.began))
					}
				}
				if unknown > looks/10 {
					t.Errorf("%s, %d ns longer, wander %g: %d of %d bounds are unknown", name, extra, wander, unknown, looks)
				}
			}
		}
	}
}

func TestBoundIsAboutOneRoundTripWide(t *testing.T) {
	const fastestTrip = 2*5000 + 20_000
	w := newWorld(1, lopsided(exponential(10_000), 20_000))
	w.run(time.Minute)
	b := w.Estimate(w.now).Bound
	if width := b.High - b.Low; width < fastestTrip || width > fastestTrip*3/2 {
		t.Errorf("the bound is %d ns wide, and the fastest round trip takes %d", width, fastestTrip)
	}
}

func TestBoundIsNeverWrongOnceAProbeHasMetAStep(t *testing.T) {
	for _, step := range []int64{20_000, -20_000, 1e9, -1e9} {
		w := newWorld(1, exponential(1000))
		w.run(time.Minute)
		w.offset += step
		w.run(1)
		known := false
		for range 100 {
			var inside bool
			if known, inside = w.holds(1); known && !inside {
				t.Fatalf("after a step of %d ns the truth is outside the bound", step)
			}
		}
		if !known {
			t.Errorf("after a step of %d ns the bound does not come back", step)
		}
	}
}
