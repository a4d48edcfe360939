// Package clock is the process's steady clock: Unix nanoseconds at start, plus the
// monotonic time since. It never steps. All functions are safe for concurrent use.
package clock

import (
	"math"
	"sync/atomic"
	"time"
)

var (
	start     = time.Now()
	startUnix = start.UnixNano()
	system    = newConverter(Now, func() int64 { return time.Now().UnixNano() })
)

// Now reads the steady clock.
func Now() int64 { return startUnix + int64(time.Since(start)) }

// Skew moves this process's steady clock, as if its host's had been wrong at the start. It sets
// no clock of the machine. Call it before any other goroutine reads the clock.
func Skew(by time.Duration) {
	if by != 0 {
		startUnix += int64(by)
		system = newConverter(Now, func() int64 { return time.Now().UnixNano() })
	}
}

// FromSystem puts a recent reading of the system clock, such as a kernel's packet stamp,
// on the steady clock.
func FromSystem(unixNano int64) int64 { return system.convert(unixNano) }

// FromTime puts t on the steady clock. It is exact for a value from time.Now, which holds a
// monotonic reading; any other is taken as a reading of the system clock.
func FromTime(t time.Time) int64 {
	if t == t.Round(0) { //nolint:staticcheck // only == sees the monotonic reading that Round strips
		return FromSystem(t.UnixNano())
	}
	return startUnix + int64(t.Sub(start))
}

// measure returns steady minus system time, and the span of the readings it came from.
func measure(steady, system func() int64) (offset, span int64) {
	span = math.MaxInt64
	for range 16 { // an interrupt spoils one try, not all
		before, wall, after := steady(), system(), steady()
		if after-before < span {
			span = after - before
			offset = before + span/2 - wall
		}
	}
	return offset, span
}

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
