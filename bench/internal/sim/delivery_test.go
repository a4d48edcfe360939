package sim

import (
	"testing"
	"time"
)

func TestHoldNarrowsTheSpreadUnlessItCannot(t *testing.T) {
	deliver := func(hold time.Duration, change func(*Config)) Delivery {
		config := Default()
		config.Clients, config.WarmUp, config.Duration, config.Far = 10, 30*time.Second, 2*time.Second, 300*time.Microsecond
		change(&config)
		d, err := Deliver(t.Context(), config, hold)
		if err != nil {
			t.Fatal(err)
		}
		return d
	}
	if d := deliver(2*time.Millisecond, func(*Config) {}); d.Held.P99 > time.Microsecond || d.Plain.P50 < 250*time.Microsecond || d.Late+d.NoClock > 0 {
		t.Errorf("with a long hold: %v", d)
	}
	if d := deliver(250*time.Microsecond, func(*Config) {}); d.Late < d.Batches || d.Held.P50 < 50*time.Microsecond {
		t.Errorf("with a hold shorter than one path: %v", d)
	}
	if d := deliver(time.Millisecond, func(c *Config) { c.Asymmetry = 10 * time.Microsecond }); d.Held.P50 < 10*time.Microsecond {
		t.Errorf("with asymmetry: %v", d)
	}
	if d := deliver(time.Millisecond, func(c *Config) { c.MaxUncertainty = 1 }); d.NoClock != 10*d.Batches || d.Held != d.Plain {
		t.Errorf("with uncertain clocks: %v", d)
	}
}
