package feedcheck

import (
	"math"
	"math/rand/v2"
	"time"

	"example.com/tommy/bench/internal/workload"
)

const (
	stepInterval = int64(100 * time.Millisecond)
	// calibrationSteps is how many steps give a clock's standard deviation.
	calibrationSteps = 256
)

// steppedClock is a client's clock as a plain NTP daemon would keep it: set by each probe to
// what that probe measured, over the client's simulated path. Raw clocks are seconds apart,
// which no one would sort by.
type steppedClock struct {
	profile workload.Profile
	delays  *rand.Rand
	phase   int64 // clients do not probe in unison
	setAt   int64
	error   int64 // just after setAt
	sigma   int64 // of the steps
}

func newSteppedClock(config workload.Config, client uint16) steppedClock {
	c := steppedClock{profile: config.Profile(client, 0), delays: config.Random(workload.StepStream, client)}
	c.phase = c.delays.Int64N(stepInterval)
	c.error = c.probeError()
	var sum, squares float64
	for range calibrationSteps {
		drifted := c.error + int64(c.profile.Drift*float64(stepInterval))
		c.error = c.probeError()
		step := float64(c.error - drifted)
		sum, squares = sum+step, squares+step*step
	}
	mean := sum / calibrationSteps
	c.sigma = int64(math.Sqrt(max(squares/calibrationSteps-mean*mean, 0)))
	return c
}

// probeError is half the difference between a probe's two ways, which NTP takes as equal.
func (c *steppedClock) probeError() int64 {
	out, back := c.profile.Delay(c.delays), c.profile.Delay(c.delays)
	return (out - back) / 2
}

// read returns the clock's reading at a true time. Call it in the client's order.
func (c *steppedClock) read(at int64) int64 {
	if at-c.setAt >= stepInterval {
		c.setAt, c.error = at-(at-c.phase)%stepInterval, c.probeError()
	}
	return at + c.error + int64(c.profile.Drift*float64(at-c.setAt))
}
