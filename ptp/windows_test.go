package ptp

import (
	"slices"
	"testing"
	"time"

	"example.com/tommy/internal/clock/stamp"
)

// mixedError returns the 95th percentile of the error when only some requests get the NIC's
// transmit stamp. The kernel's stamps are 2.5 µs or more from the wire, in either direction.
// Unless apart is set, each exchange takes its best stamps into one window.
func mixedError(t *testing.T, stamped func(w *world, elapsed time.Duration) bool, apart bool) int64 {
	var errors []int64
	for seed := range uint64(8) {
		w := newWorld(seed, exponential(100))
		driver := func() int64 { return 2500 + int64(w.random.ExpFloat64()*200) }
		kept, start := windows{estimator: w.Estimator}, w.now
		for ; w.now < start+int64(time.Minute); w.now += int64(w.Pause()) {
			x, from, worst := w.exchange(), nicOnly, stamp.Hardware
			if !stamped(w, time.Duration(w.now-start)) {
				if x.T1 -= driver(); apart {
					x.T4, from, worst = x.T4+driver(), nicAtT2|nicAtT3, stamp.Software
				}
			}
			kept.add(0, x, from, worst)
			if w.Estimator = kept.estimator; w.now > start+int64(10*time.Second) {
				e, off := w.look()
				if apart && !e.Usable {
					t.Fatalf("seed %d: unusable after %v", seed, time.Duration(w.now-start))
				}
				errors = append(errors, max(off, -off))
			}
		}
	}
	slices.Sort(errors)
	return errors[len(errors)*95/100]
}

func TestKindsOfStampsStayApart(t *testing.T) {
	t.Parallel()
	share := func(p float64) func(*world, time.Duration) bool {
		return func(w *world, _ time.Duration) bool { return w.random.Float64() < p }
	}
	for name, c := range map[string]struct {
		stamped func(*world, time.Duration) bool
		harmful bool
	}{
		"always":              {share(1), false},
		"one in 2":            {share(0.5), false},
		"one in 10":           {share(0.1), false},
		"one in 50":           {share(0.02), true},
		"for 10 s of each 20": {func(_ *world, elapsed time.Duration) bool { return elapsed/(10*time.Second)%2 == 0 }, true},
	} {
		together, apart := mixedError(t, c.stamped, false), mixedError(t, c.stamped, true)
		t.Logf("NIC stamps %s: p95 %d ns in one window, %d ns apart", name, together, apart)
		if apart > 200 || c.harmful && together < 4*apart {
			t.Errorf("NIC stamps %s: want under 200 ns apart, and harm in one window: %v", name, c.harmful)
		}
	}
}

func TestLosingNICStampsLeavesNoGap(t *testing.T) {
	w := newWorld(1, exponential(100))
	kept := windows{estimator: w.Estimator}
	for phase, kind := range []stamp.Kind{stamp.Hardware, stamp.Software, stamp.Hardware} {
		for range 200 {
			kept.add(0, w.exchange(), map[stamp.Kind]origin{stamp.Hardware: nicOnly}[kind], kind)
			if w.now += int64(kept.estimator.Pause()); phase > 0 && !kept.estimator.usable(w.now) {
				t.Fatalf("unusable on the way to %v stamps", kind)
			}
		}
		if kept.stamps != kind {
			t.Errorf("reported %v stamps, want %v", kept.stamps, kind)
		}
	}
}
