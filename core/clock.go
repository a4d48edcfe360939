package core

import (
	"fmt"
	"math/bits"
)

// These limits keep every sum and difference in the package inside an int64.
const (
	maxTime       = 4_000_000_000_000_000_000 // the year 2096
	maxCorrection = 100_000_000_000_000_000   // three years
	driftShift    = 40
	maxDrift      = 1 << (driftShift - 3)
)

// Clock says how a client's timestamps relate to true time. For a timestamp t,
//
//	true time = t + Offset + floor((t-Anchor)*Drift/2^40) + one of Window
//
// Anchor and Offset lie within ±4e18, Drift within ±2^37, and each correction within ±1e17.
// An empty Window means that the client has no clock.
type Clock struct {
	Anchor, Offset, Drift int64
	Window                []int64
}

func (c Clock) validate() error {
	switch {
	case !within(c.Anchor, maxTime):
		return fmt.Errorf("anchor %d is beyond ±4e18 ns", c.Anchor)
	case !within(c.Offset, maxTime):
		return fmt.Errorf("offset %d is beyond ±4e18 ns", c.Offset)
	case !within(c.Drift, maxDrift):
		return fmt.Errorf("drift %d is beyond ±2^37 (12.5%%)", c.Drift)
	}
	for _, correction := range c.Window {
		if !within(correction, maxCorrection) {
			return fmt.Errorf("correction %d is beyond ±1e17 ns; put the common part in the offset", correction)
		}
	}
	return nil
}

// line is a clock without its window. Its drift is in units of 2^-64.
type line struct{ anchor, offset, drift int64 }

// steady applies offset and drift to a timestamp within ±maxTime. It never decreases as t grows.
func (l *line) steady(t int64) int64 {
	elapsed := t - l.anchor
	high, _ := bits.Mul64(uint64(elapsed), uint64(l.drift))
	high -= uint64(elapsed>>63&l.drift) + uint64(l.drift>>63&elapsed) // make the product signed
	return t + l.offset + int64(high)
}

// clock is a Clock prepared for ordering.
type clock struct {
	Clock
	line
	*window
	row   int   // in the model's edge table
	slack int64 // an event beats every event whose corrected time is later by more than this
}

func (c *clock) corrected(timestamp int64) int64 {
	return clampTime(c.steady(clampTime(timestamp))) + c.centre
}

// lastTimestampUpTo returns the greatest timestamp that corrects to limit or less, or never.
func (c *clock) lastTimestampUpTo(limit int64) int64 {
	if c.corrected(-maxTime) > limit {
		return never
	}
	low, high := int64(-maxTime), int64(maxTime)
	for low < high {
		if middle := high - (high-low)/2; c.corrected(middle) <= limit {
			low = middle
		} else {
			high = middle - 1
		}
	}
	return low
}

func within(value, limit int64) bool { return uint64(value+limit) <= uint64(2*limit) }

func clampTime(t int64) int64 { return min(max(t, -maxTime), maxTime) }
