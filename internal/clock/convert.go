package clock

import (
	"sync/atomic"
	"time"
)

const (
	// smallestStep keeps the noise of reading two clocks from counting as a step.
	smallestStep = int64(time.Microsecond)
	// stepGrace is how long after a step a stamp from before it may still be in a queue.
	stepGrace = int64(time.Second)
)

// converter maps system time to steady time. Linux slews both clocks alike, so the offset
// changes only at a step, and keeping one measurement of it adds no noise to the stamps.
type converter struct {
	steady, system func() int64
	era            atomic.Pointer[era]
}

// era is the time between two steps.
type era struct {
	offset, previous int64
	began            int64
}

func newConverter(steady, system func() int64) *converter {
	c := &converter{steady: steady, system: system}
	offset, _ := measure(steady, system)
	c.era.Store(&era{offset: offset, previous: offset})
	return c
}

func (c *converter) convert(stamp int64) int64 {
	e, now := c.era.Load(), c.steady()
	if abs(now-c.system()-e.offset) > smallestStep {
		e = c.remeasure(e, now)
	}
	if now-e.began < stepGrace && abs(stamp+e.previous-now) < abs(stamp+e.offset-now) {
		return stamp + e.previous
	}
	return stamp + e.offset
}

func (c *converter) remeasure(old *era, now int64) *era {
	offset, span := measure(c.steady, c.system)
	if abs(offset-old.offset) > max(smallestStep, span) {
		c.era.CompareAndSwap(old, &era{offset: offset, previous: old.offset, began: now})
	}
	return c.era.Load()
}

func abs(n int64) int64 { return max(n, -n) }
