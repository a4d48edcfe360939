package sim

import (
	"testing"
	"time"
)

func TestNoCertainOrderIsWrongUnderAsymmetry(t *testing.T) {
	for _, asymmetry := range []time.Duration{0, 10 * time.Microsecond, time.Millisecond} {
		c := small()
		c.Asymmetry, c.Gap = asymmetry, max(asymmetry/2, 2*time.Microsecond)
		r := run(t, c)
		if b := r.Bounds; b.Outside > 0 || b.Wrong > 0 || b.Unknown > 0 || b.Certain < b.Pairs/10 {
			t.Errorf("with %v of asymmetry: %+v", asymmetry, b)
		}
		if asymmetry > 0 && r.RAS[Tommy] > 0.95 {
			t.Errorf("with %v of asymmetry the score is %.3f, so the bounds were not tried", asymmetry, r.RAS[Tommy])
		}
	}
}
