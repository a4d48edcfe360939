package workload

import "math/rand/v2"

// jitterCap bounds a datagram's jitter, as a multiple of the mean.
const jitterCap = 10

// Profile is one client's clock and its path to the sequencer.
type Profile struct {
	Drift float64 // nanoseconds gained each nanosecond

	epoch  int64
	offset int64 // at the epoch
	base   int64
	jitter float64
}

// Profile draws a client's clock and path. The clock starts to drift at the epoch.
func (c Config) Profile(client uint16, epoch int64) Profile {
	random := c.Random(profileStream, client)
	return Profile{
		Drift:  random.NormFloat64() * c.DriftPPM / 1e6,
		epoch:  epoch,
		offset: int64(random.NormFloat64() * float64(c.Offset)),
		base:   random.Int64N(int64(c.Delay) + 1),
		jitter: float64(c.Jitter),
	}
}

// Clock returns what the client's clock reads at a true time. It never runs backwards.
func (p *Profile) Clock(at int64) int64 {
	return at + p.offset + int64(float64(at-p.epoch)*p.Drift)
}

// Delay draws the time that one datagram takes, in either direction.
func (p *Profile) Delay(random *rand.Rand) int64 {
	if p.jitter == 0 {
		return p.base
	}
	return p.base + int64(min(random.ExpFloat64(), jitterCap)*p.jitter)
}
