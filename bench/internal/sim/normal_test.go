package sim

import "testing"

func TestTargetWhereDelaysHaveNoFloor(t *testing.T) {
	c := Default()
	c.Latency, c.Gap = "normal", 100
	if score := run(t, c).RAS[Tommy]; score < 0.5 {
		t.Errorf("tommy scores %.3f, want 0.5 or more", score)
	}
}
