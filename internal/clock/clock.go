// Package clock is the process's steady clock: Unix nanoseconds at start, plus the
// monotonic time since. It never steps. All functions are safe for concurrent use.
package clock

import (
	"math"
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
