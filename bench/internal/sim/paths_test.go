package sim

import (
	"strings"
	"testing"
	"time"
)

func TestManyPortsRemoveTheAsymmetryOfECMP(t *testing.T) {
	c := Default()
	c.Latency, c.Clients, c.Duration, c.Moments = ECMP, 25, 10*time.Second, 10
	many := run(t, c).RAS[Tommy]
	c.OnePort = true
	if one := run(t, c).RAS[Tommy]; many < 0.99 || one > 0.95 {
		t.Errorf("RAS is %.3f from many ports and %.3f from one", many, one)
	}
}

// alarms probes some hosts for a while, and returns the first evidence of asymmetry for each that had any.
func alarms(t *testing.T, latency string, hosts int, lasting time.Duration, change func(*host, time.Duration)) (found []string) {
	delays, err := loadLatency(latency)
	if err != nil {
		t.Fatal(err)
	}
	w := Default().World
	w.Latency = latency
	for i := range hosts {
		h := newHost(w, i, delays)
		for elapsed := time.Duration(0); elapsed <= lasting; elapsed += 10 * time.Second {
			change(h, elapsed)
			h.probeUntil(origin + int64(elapsed))
			if evidence := h.estimator.Estimate(origin + int64(elapsed)).Asymmetry; evidence != "" {
				found = append(found, evidence)
				break
			}
		}
	}
	return found
}

func TestSymmetricNetworksRaiseNoAlarm(t *testing.T) {
	for _, latency := range Latencies() {
		if latency == ECMP { // its paths are symmetric, but its flows are not
			continue
		}
		if found := alarms(t, latency, 2, 5*time.Minute, func(*host, time.Duration) {}); len(found) > 0 {
			t.Errorf("%s: %q", latency, found)
		}
	}
}

func TestEvidenceOfAsymmetry(t *testing.T) {
	const hosts = 3
	at := func(when time.Duration, change func(*host)) func(*host, time.Duration) {
		return func(h *host, elapsed time.Duration) {
			if elapsed == when {
				change(h)
			}
		}
	}
	hash := func(h *host) { hashFlows(h.chance, &h.forward, &h.backward) }
	for name, c := range map[string]struct {
		change func(*host, time.Duration)
		want   string
	}{
		"each direction hashed by itself": {at(0, hash), "paths disagree"},
		"both directions hashed alike":    {at(0, func(h *host) { hash(h); h.backward.detours = h.forward.detours }), ""},
		"a longer way out":                {at(2*time.Minute, func(h *host) { h.forward.extra += 10_000 }), "round trip moved"},
		"a shorter way back": {func(h *host, elapsed time.Duration) {
			if h.backward.extra = 10_000; elapsed >= 2*time.Minute {
				h.backward.extra = 0
			}
		}, "round trip moved"},
		"a step of the clock": {at(2*time.Minute, func(h *host) { h.offset += 50_000 }), ""},
	} {
		found := alarms(t, QuietFabric, hosts, 6*time.Minute, c.change)
		if c.want == "" && len(found) > 0 || c.want != "" && strings.Count(strings.Join(found, "\n"), c.want) != hosts {
			t.Errorf("%s: %d hosts gave %q; want %q", name, hosts, found, c.want)
		}
	}
}
