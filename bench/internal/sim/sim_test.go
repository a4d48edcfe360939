package sim

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat"
)

func small() Config {
	c := Default()
	c.Clients, c.WarmUp, c.Duration, c.Moments = 6, 8*time.Second, 2*time.Second, 8
	return c
}

func run(t *testing.T, c Config) Result {
	t.Helper()
	results, err := Run(t.Context(), c.World, c.Load)
	if err != nil {
		t.Fatal(err)
	}
	return results[0]
}

func TestTargets(t *testing.T) {
	c := Default()
	c.Clients, c.Moments = 30, 30
	var loads []Load
	for _, gap := range []time.Duration{100, 1000, 15_000, 500_000} {
		c.Gap = gap
		loads = append(loads, c.Load)
	}
	c.Gap, c.Spacing, c.Events = 100, Poisson, 1000
	results, err := Run(t.Context(), c.World, append(loads, c.Load)...)
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range results {
		least := 0.99
		if r.Config.Gap < time.Microsecond {
			least = 0.92
		}
		for _, score := range r.RAS {
			least = max(least, score-0.01)
		}
		if r.RAS[Tommy] < least {
			t.Errorf("%v gaps, %s: %v; want tommy at %.3f or more", r.Config.Gap, r.Config.Spacing, r.RAS, least)
		}
	}
	calibration := results[len(loads)].Calibration
	if off := calibration.Worst(); math.Abs(off) > 0.05 || slices.ContainsFunc(calibration[5:], func(d Decile) bool { return d.Boundaries < WellFilled }) {
		t.Errorf("confidence is off by %.3f: %+v", off, calibration)
	}
}

func TestSeedDecidesEverything(t *testing.T) {
	c := small()
	first := run(t, c)
	if again := run(t, c); !reflect.DeepEqual(first, again) {
		t.Errorf("one seed gave %+v, then %+v", first, again)
	}
	long := c.Load
	long.Gap = 10 * time.Millisecond
	if shared, err := Run(t.Context(), c.World, long, c.Load); err != nil || !reflect.DeepEqual(shared[1], first) {
		t.Errorf("another load in the same world changed the result: %v", err)
	}
	c.Seed++
	if reflect.DeepEqual(first.RAS, run(t, c).RAS) {
		t.Error("two seeds gave the same scores")
	}
}

func TestEveryMethodIsRightWhenItIsEasy(t *testing.T) {
	c := small()
	c.Gap = 10 * time.Millisecond // so that each moment runs over several refreshes
	r := run(t, c)
	for _, method := range Methods() {
		if r.RAS[method] != 1 {
			t.Errorf("%s scores %v", method, r.RAS[method])
		}
	}
	if r.Events != c.Events*c.Moments || r.ProbeRate != 10 {
		t.Errorf("%d events, %v probes a second", r.Events, r.ProbeRate)
	}
}

func TestTheTruthDoesNotLeak(t *testing.T) {
	c := small()
	c.Clients, c.Events, c.Gap, c.Moments = 25, 25, 0, 40
	for method, score := range run(t, c).RAS {
		if math.Abs(score) > 0.08 {
			t.Errorf("%s scores %.3f on simultaneous events", method, score)
		}
	}
	c.Gap, c.Asymmetry = time.Microsecond, 100*time.Microsecond
	if score := run(t, c).RAS[Tommy]; score > 0.2 {
		t.Errorf("tommy scores %.3f through an asymmetry that no probe can see", score)
	}
}

func TestModelsUseOnlyEarlierProbes(t *testing.T) {
	w := small().World
	short, err := record(t.Context(), w, 0)
	if err != nil {
		t.Fatal(err)
	}
	w.Duration *= 3
	long, err := record(t.Context(), w, 0)
	if err != nil || !reflect.DeepEqual(short.epochs, long.epochs[:len(short.epochs)]) {
		t.Errorf("later probes changed earlier models: %v", err)
	}
}

func TestOscillatorWandersAsSet(t *testing.T) {
	w := Default().World
	w.Drift = 0
	var drifts []float64
	for i := range 200 {
		h := newHost(w, i, formulas["uniform"])
		drifts = append(drifts, float64(h.read(origin+101e9)-h.read(origin+100e9)-1e9))
	}
	if ppb := stat.StdDev(drifts, nil); ppb < 85 || ppb > 115 {
		t.Errorf("after 100 s the drifts deviate by %.0f ppb, want 100", ppb)
	}
}

func TestCongestionLasts(t *testing.T) {
	c := congestion{random: Default().random(forwardStream, 0)}
	const probes = 100_000
	standing := 0
	for i := range int64(probes) {
		if c.standsAt(origin + i*1e8) {
			standing++
		}
	}
	if share, run := float64(standing)/probes, standing/(len(c.changes)/2); share < 0.3 || share > 0.37 || run < 40 || run > 60 {
		t.Errorf("a queue stands for %.2f of the time, for %d probes on end", share, run)
	}
}

func TestTableKeepsTheFloor(t *testing.T) {
	delays, err := loadLatency(BusyFabric)
	if err != nil {
		t.Fatal(err)
	}
	r, shares := Default().random(fitStream, 0), map[float64]float64{}
	for range 100_000 {
		shares[delays(r)] += 1e-5
	}
	if math.Abs(shares[634]-0.0198) > 0.002 || math.Abs(shares[1168]-0.0451) > 0.003 {
		t.Errorf("the two empty paths have shares of %.4f and %.4f", shares[634], shares[1168])
	}
}

func TestFitsRecoverTheirOwnShape(t *testing.T) {
	r := Default().random(fitStream, 0)
	for shape, latency := range map[string]string{"normal": "normal", "bimodal": "normal", "pareto": "pareto"} {
		fitted, err := fit(shape, formulas[latency], r)
		if err != nil {
			t.Fatal(err)
		}
		var given, got []float64
		for range 5000 {
			given, got = append(given, formulas[latency](r)), append(got, fitted(r))
		}
		slices.Sort(given)
		slices.Sort(got)
		if distance := stat.KolmogorovSmirnov(given, nil, got, nil); !(distance < 0.05) {
			t.Errorf("%s is %.3f from the delays it was fitted to", shape, distance)
		}
	}
}

func TestLatencyFile(t *testing.T) {
	c := small()
	c.Latency = filepath.Join(t.TempDir(), "delays.txt")
	for text, problem := range map[string]string{
		"\ufeff 700 \r\n\r\n7e2\r\n700": "",
		"700\n\n12us\n":                 `delays.txt:3: "12us" is not a delay`,
		"-1":                            "delays.txt:1:",
		"NaN":                           "delays.txt:1:",
		"\n":                            "delays.txt has no delays",
	} {
		if err := os.WriteFile(c.Latency, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if problem != "" {
			if _, err := Run(t.Context(), c.World, c.Load); err == nil || !strings.Contains(err.Error(), problem) {
				t.Errorf("%q gave %v, want %s", text, err, problem)
			}
			continue
		}
		for _, c.Fit = range Fits() {
			if r := run(t, c); r.RAS[FIFO] != 1 {
				t.Errorf("with a constant delay and fit %s, arrival order scores %v", c.Fit, r.RAS[FIFO])
			}
		}
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, Default().World, Default().Load); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// Worst returns confidence less observed frequency, in the well-filled decile where they differ most.
func (c Calibration) Worst() (off float64) {
	for _, d := range c {
		if d.Boundaries >= WellFilled && math.Abs(d.Confidence-d.Observed) > math.Abs(off) {
			off = d.Confidence - d.Observed
		}
	}
	return off
}
