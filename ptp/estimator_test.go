package ptp

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestFairnessAndCalibration(t *testing.T) {
	for _, c := range []struct {
		name           string
		delay          func() delays
		gap, agreement float64
	}{
		{"busy fabric", func() delays { return fabric }, 100, 0.92},
		{"short queues", func() delays { return exponential(2000) }, 100, 0.92},
		{"no sharp floor", func() delays { return lognormal(10_000, 1) }, 1000, 0.96},
		{"long queues", func() delays { return exponential(50_000) }, 1000, 0.95},
		{"lasting congestion", func() delays { return congested(fabric) }, 1000, 0.96},
	} {
		t.Run(c.name, func(t *testing.T) {
			var samples []sample
			for seed := range uint64(40) {
				w := newWorld(seed, c.delay())
				w.run(30 * time.Second)
				for range 15 {
					w.run(2 * time.Second)
					e, off := w.look()
					if !e.Usable {
						t.Fatalf("seed %d became unusable", seed)
					}
					samples = append(samples, sample{off, e.Clock.Window})
				}
			}
			agreement, miscalibration := score(samples, c.gap)
			t.Logf("rank agreement %.3f at %v ns gaps, confidence off by %+.3f", agreement, c.gap, miscalibration)
			if agreement < c.agreement || math.Abs(miscalibration) > 0.05 {
				t.Errorf("want agreement of %v, and confidence within 0.05", c.agreement)
			}
		})
	}
}

func (w *world) expectWithin(t *testing.T, limit int64) {
	t.Helper()
	if e, off := w.look(); !e.Usable || max(off, -off, e.Uncertainty) > limit {
		t.Fatalf("usable %v, off by %d ns, uncertain by %d ns; want within %d", e.Usable, off, e.Uncertainty, limit)
	}
}

func settled(seed uint64, delay delays) *world {
	w := newWorld(seed, delay)
	w.run(30 * time.Second)
	return w
}

func TestUsableSoonAfterLogin(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(seed, exponential(500))
		w.offset, w.drift = 37e9, 100e-6
		if e, _ := w.look(); e.Usable {
			t.Fatal("usable before any probe")
		}
		w.run(40 * time.Millisecond)
		w.expectWithin(t, 2000)
		w.run(2 * time.Second)
		if w.Pause() != defaultInterval {
			t.Fatalf("still probing every %v", w.Pause())
		}
	}
}

func TestDriftCarriesTheEstimateForward(t *testing.T) {
	w := newWorld(1, exponential(500))
	w.drift, w.wander = -400e-6, 0
	w.run(30 * time.Second)
	later := w.now + 1e9
	if off := miss(w.Estimate(w.now), w.local(later), later); max(off, -off) > 60 {
		t.Errorf("a second on, the clock is off by %d ns", off)
	}
}

func TestOneImpossibleStampChangesNothing(t *testing.T) {
	for _, early := range []int64{4000, 50_000, 37e9} {
		w := settled(2, exponential(500))
		before := w.Estimate(w.now)
		x := w.exchange()
		x.T2, x.T3 = x.T2-early, x.T3-early
		w.Add(x)
		if after := w.Estimate(w.now); after.Clock.Offset != before.Clock.Offset || !after.Usable {
			t.Errorf("a stamp %d ns early turned %+v into %+v", early, before, after)
		}
		w.run(5 * time.Second)
		w.expectWithin(t, 200)
	}
}

func TestOldAndDoubledExchangesAreRejected(t *testing.T) {
	w := settled(3, fabric)
	old := w.exchange()
	w.now += 1e8
	fresh := w.exchange()
	backwards := Exchange{fresh.T1 + 1e8, fresh.T3 + 1e8, fresh.T2 + 1e8, fresh.T4 + 1e8}
	got := []outcome{w.add(0, fresh), w.add(0, fresh), w.add(0, old), w.add(0, backwards)}
	if want := []outcome{accepted, rejected, rejected, rejected}; !slices.Equal(got, want) {
		t.Errorf("outcomes %v, want %v", got, want)
	}
}

func TestStepStartsAfresh(t *testing.T) {
	for seed, step := range []int64{37e9, -1e9, 1e6, -20_000, 3000, -500} {
		w := settled(uint64(seed), exponential(500))
		w.offset += step
		w.run(500 * time.Millisecond)
		w.expectWithin(t, 400)

		w = settled(uint64(seed), fabric)
		w.offset += step
		w.run(30 * time.Second)
		w.expectWithin(t, 800)
	}
}

func TestRouteChange(t *testing.T) {
	for seed, change := range []int64{-3000, 1000, 40_000} {
		w := settled(uint64(seed), exponential(500))
		w.delay = func(r *rand.Rand, now int64, back bool) int64 { return exponential(500)(r, now, back) + change }
		w.run(time.Second)
		for range 30 {
			w.run(time.Second)
			w.expectWithin(t, 1000)
		}
		w.expectWithin(t, 200)
		w.run(2 * time.Minute)
		if e, _ := w.look(); math.Abs(float64(e.Delay-5000-change)) > 300 {
			t.Errorf("delay %d after a change of %d", e.Delay, change)
		}
	}
}

func TestSilenceWidensTheWindowUntilItIsStale(t *testing.T) {
	w := settled(4, exponential(500))
	fresh := w.Estimate(w.now)
	kept := slices.Clone(fresh.Clock.Window)
	if !w.Estimate(w.now + 15e8).Usable {
		t.Error("stale after 1.5 s")
	}
	w.now += 60e9
	if aged := w.Estimate(w.now); aged.Usable || aged.Uncertainty < 10*fresh.Uncertainty {
		t.Errorf("after a minute: usable %v, uncertainty from %d to %d", aged.Usable, fresh.Uncertainty, aged.Uncertainty)
	}
	w.run(5 * time.Second)
	w.expectWithin(t, 300)
	if !slices.Equal(fresh.Clock.Window, kept) {
		t.Error("a window changed after it was handed out")
	}
}

func TestAsymmetryIsTakenOut(t *testing.T) {
	w := newWorld(5, func(r *rand.Rand, now int64, backward bool) int64 {
		if backward {
			return exponential(500)(r, now, backward)
		}
		return exponential(500)(r, now, backward) + 8000
	})
	w.Estimator = NewEstimator(EstimatorConfig{Asymmetry: 4000})
	w.run(10 * time.Second)
	w.expectWithin(t, 200)
}

func BenchmarkFirstMinute(b *testing.B) {
	for name, delay := range map[string]delays{"busy": fabric, "quiet": lognormal(3000, 0.2)} {
		b.Run(name, func(b *testing.B) {
			for seed := uint64(0); b.Loop(); seed++ {
				w := newWorld(seed, delay)
				for range 120 {
					w.run(500 * time.Millisecond)
					w.Estimate(w.now)
				}
			}
		})
	}
}

func BenchmarkEstimator(b *testing.B) {
	for name, delay := range map[string]delays{"busy": fabric, "quiet": lognormal(3000, 0.2)} {
		b.Run(name, func(b *testing.B) {
			w := settled(1, delay)
			b.ReportAllocs()
			for b.Loop() {
				w.Add(w.exchange())
				w.now += int64(defaultInterval)
				w.Estimate(w.now)
			}
		})
	}
}
