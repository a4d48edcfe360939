// Package workload describes a seeded population of clients: when each event truly happens,
// how wrong each clock is, how slow each path is, and what each payload holds.
package workload

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"time"

	"example.com/tommy/internal/protocol/wire"
)

// The loads.
const (
	Steady  = "steady"  // equal gaps, the clients in turn
	Poisson = "poisson" // exponential gaps, a random client
	Burst   = "burst"   // each client answers each announcement once
)

// Limits on a Config.
const (
	MaxEvents   = 1_000_000_000
	maxDuration = 24 * time.Hour
	maxDelay    = 100 * time.Millisecond
	maxDriftPPM = 1000
)

// Config is a workload. Equal Configs give equal events, clocks and paths.
type Config struct {
	Seed    uint64
	Clients int // their ids run from 1
	Load    string
	Gap     time.Duration // mean time between events, over all clients
	Spread  time.Duration // the answers to an announcement fall within this time
	Payload int           // bytes

	// The load ends at whichever comes first.
	Events   uint64
	Duration time.Duration

	Offset   time.Duration // standard deviation of the clocks' offsets
	DriftPPM float64       // standard deviation of their drifts
	Delay    time.Duration // each path's base delay is uniform between zero and this
	Jitter   time.Duration // mean of the exponential delay that each datagram adds
}

// Default returns five seconds of Poisson load from clients with bad clocks and unequal paths.
func Default() Config {
	return Config{
		Seed: 1, Clients: 100, Load: Poisson, Gap: 10 * time.Microsecond, Spread: 20 * time.Microsecond,
		Payload: 32, Events: 500_000, Duration: 10 * time.Minute,
		Offset: time.Second, DriftPPM: 10, Delay: 50 * time.Microsecond, Jitter: 10 * time.Microsecond,
	}
}

// Validate names the first setting that is out of range, by its flag.
func (c Config) Validate() error {
	if c.Load != Steady && c.Load != Poisson && c.Load != Burst {
		return fmt.Errorf("--load is %q; use %s, %s or %s", c.Load, Steady, Poisson, Burst)
	}
	return cmp.Or(
		within("--clients", c.Clients, 1, wire.MaxClient),
		within("--events", c.Events, 1, MaxEvents),
		within("--duration", c.Duration, time.Millisecond, maxDuration),
		within("--gap", c.Gap, time.Nanosecond, time.Minute),
		within("--spread", c.Spread, 0, time.Minute),
		within("--payload", c.Payload, MinPayload, wire.MaxPayload),
		within("--offset", c.Offset, 0, time.Hour),
		within("--drift", c.DriftPPM, 0, maxDriftPPM),
		within("--delay", c.Delay, 0, maxDelay),
		within("--jitter", c.Jitter, 0, maxDelay/jitterCap),
	)
}

func within[T int | uint64 | float64 | time.Duration](flag string, value, low, high T) error {
	if value >= low && value <= high {
		return nil
	}
	return fmt.Errorf("%s is %v; use a value from %v to %v", flag, value, low, high)
}

// Stream names one use of the seed, so that drawing more for one use changes no other.
type Stream uint64

// The streams.
const (
	scheduleStream Stream = iota
	profileStream
	DatagramStream // delays of events and heartbeats
	ProbeStream    // delays of the sequencer's probes
	StepStream     // delays of the probes that a baseline's clock daemon would send
	LossStream     // which of the generator's datagrams are lost
	RelayStream    // which packets of the feeds and re-requests are lost
)

// Random returns the random numbers of one stream and client.
func (c Config) Random(stream Stream, client uint16) *rand.Rand {
	return rand.New(rand.NewPCG(mix(c.Seed), mix(uint64(stream)<<16|uint64(client))))
}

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
