package clock

import (
	"testing"
	"time"
)

func TestReadingsFallBetweenTheirNeighbours(t *testing.T) {
	before := Now()
	reading := time.Now()
	after := Now()
	if got := FromTime(reading); got < before || got > after {
		t.Errorf("FromTime = %d, outside [%d, %d]", got, before, after)
	}
	const slack = int64(time.Millisecond)
	if got := FromTime(reading.Round(0)); got < before-slack || got > after+slack {
		t.Errorf("without a monotonic reading, FromTime = %d, outside [%d, %d]", got, before, after)
	}
}

func TestOffsetIsExactlyConstant(t *testing.T) {
	stamp := time.Now().UnixNano()
	want := FromSystem(stamp)
	for range 100_000 {
		if got := FromSystem(stamp); got != want {
			t.Fatalf("the same stamp gave %d, then %d", want, got)
		}
	}
}

func TestStampsOnBothSidesOfAStep(t *testing.T) {
	for _, step := range []int64{37e9, -1e9, 5e6} {
		now, ahead := int64(100e9), int64(7e9)
		c := newConverter(func() int64 { return now }, func() int64 { return now + ahead })
		early, earlyStamp := now, now+ahead
		now += 20_000
		ahead += step
		if got := c.convert(now + ahead); got != now {
			t.Errorf("step %d: a stamp after it is off by %d", step, got-now)
		}
		if got := c.convert(earlyStamp); got != early {
			t.Errorf("step %d: a stamp before it is off by %d", step, got-early)
		}
	}
}
