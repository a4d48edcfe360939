package sim

import (
	"slices"
	"testing"
	"time"
)

func newStream(t *testing.T, c Config) *stream {
	t.Helper()
	h, err := record(t.Context(), c.World, c.length())
	if err != nil {
		t.Fatal(err)
	}
	s, err := h.stream(c.Rate, c.Threshold)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func withFarClient(d Deadline) Config {
	c := small()
	c.Latency, c.Far, c.Deadline = "exponential", 300*time.Microsecond, d
	return c
}

func TestAShortDeadlineMakesTheFarClientLate(t *testing.T) {
	short, off := run(t, withFarClient(Fixed(100*time.Microsecond))).Deadline, run(t, withFarClient(Deadline{given: true})).Deadline
	if short.WorstClient != 1 || short.LateShares[0] < 0.5 || slices.Max(short.LateShares[1:]) > 0.001 || short.OverBudget != 1 {
		t.Errorf("with a deadline: %+v", short)
	}
	// The near clients' delays have a mean of 11 µs, and the far client's late events wait for nothing.
	if short.MeanHold < 70*time.Microsecond || short.MeanHold > 89*time.Microsecond {
		t.Errorf("the mean hold is %v", short.MeanHold)
	}
	if off.LateShare != 0 || off.RAS < 0.999 || off.RAS <= short.RAS || off.MeanHold < 300*time.Microsecond {
		t.Errorf("without: %+v", off)
	}
}

func TestAutoServesTheFarClientAlmostAsWellAsTheBestFixedDeadline(t *testing.T) {
	c := withFarClient(Auto())
	// With 3,000 events each, the budget is only three late ones.
	c.Clients, c.Rate, c.Duration = 10, 1000, 30*time.Second
	o := run(t, c).Deadline
	if o.OverBudget > 0 || o.BestFixed == nil || o.BestFixed.OverBudget > 0 || o.HoldRatio < 0.9 || o.HoldRatio > 1.25 {
		t.Fatalf("%+v against %+v", o, o.BestFixed)
	}
	c.Deadline = Fixed(o.BestFixed.LastDeadline * 99 / 100)
	if shorter := run(t, c).Deadline; shorter.OverBudget == 0 {
		t.Errorf("%v is within the budget too", c.Deadline)
	}
}

func TestAClientBeyondTheCapIsNamed(t *testing.T) {
	c := withFarClient(Auto())
	c.Far, c.SkipSearch = 5*time.Millisecond, true
	if o := run(t, c).Deadline; !slices.Equal(o.Unserved, []int{1}) || o.LastDeadline > c.MaxDeadline/2 {
		t.Errorf("%+v", o)
	}
}
