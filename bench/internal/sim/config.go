// Package sim drives the production estimator, model builder and core with virtual clocks, and
// scores their order and five others against the true one. It is deterministic for a seed.
package sim

import (
	"cmp"
	"fmt"
	"time"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

// The ways in which events are spaced.
const (
	Even    = "even"
	Poisson = "poisson"
)

const (
	// maxSamples bounds the time and memory of a history: its probes, clock states and estimates.
	maxSamples = 20_000_000
	maxEvents  = 20_000_000
	maxMoment  = time.Minute
	// maxMessages bounds the events and heartbeats of a stream.
	maxMessages = 10_000_000
)

// Config is one simulation.
type Config struct {
	World
	Load
}

// World is all that decides the clocks, the probes and the estimates.
type World struct {
	Seed    uint64 `json:"seed"`
	Clients int    `json:"clients"`
	// Offset, Drift, Wander, Noise and Asymmetry are deviations of normal distributions about zero.
	Offset    time.Duration `json:"offset_ns"`
	Drift     float64       `json:"drift_ppm"`
	Wander    float64       `json:"wander_ppb"`
	Noise     time.Duration `json:"noise_ns"`
	Asymmetry time.Duration `json:"asymmetry_ns"`
	// Far is added to both directions of the first client's path.
	Far time.Duration `json:"far_ns"`
	// Latency is one of Latencies, or a file. Fit is one of Fits.
	Latency        string        `json:"latency"`
	Fit            string        `json:"fit"`
	ProbeInterval  time.Duration `json:"probe_interval_ns"`
	Refresh        time.Duration `json:"refresh_ns"`
	MaxUncertainty time.Duration `json:"max_uncertainty_ns"`
	// OnePort sends every probe from one port, as behind a firewall that passes no other.
	OnePort bool `json:"one_port,omitzero"`
	// Moments are spread over Duration, which follows WarmUp.
	WarmUp   time.Duration `json:"warm_up_ns"`
	Duration time.Duration `json:"duration_ns"`
	Moments  int           `json:"moments"`
	// PaperWindow is how many of a stepped clock's last steps the baselines see.
	PaperWindow int `json:"paper_window"`
}

// Load is the events of each moment, and how they are ordered. Many loads can share a World.
type Load struct {
	Events    int           `json:"events"`
	Gap       time.Duration `json:"gap_ns"`
	Spacing   string        `json:"spacing"`
	Group     int           `json:"ras_window"`
	Threshold float64       `json:"threshold"`
	MaxBatch  int           `json:"max_batch"`
	MaxSpan   time.Duration `json:"max_span_ns"`
	// Senders is how many of the clients take part in a moment. Zero means all.
	Senders int `json:"-"`
	// A Deadline is tried on a stream of Rate events a second, apart from the moments.
	Deadline    Deadline      `json:"deadline,omitzero"`
	Rate        int           `json:"rate"`
	LateBudget  float64       `json:"late_budget"`
	MaxDeadline time.Duration `json:"max_deadline_ns"`
	// SkipSearch spares a tuned deadline the comparison with the best fixed one.
	SkipSearch bool `json:"-"`
}

// Default returns the paper's workload, with the server's default settings.
func Default() Config {
	server := config.Default()
	return Config{
		World{
			Seed: 1, Clients: 100, Offset: time.Second, Drift: 10, Wander: 10, Noise: 10 * time.Nanosecond,
			Latency: BusyFabric, Fit: NoFit, ProbeInterval: 100 * time.Millisecond,
			Refresh: server.Clocks.Refresh, MaxUncertainty: server.Clocks.MaxUncertainty,
			WarmUp: time.Minute, Duration: 30 * time.Second, Moments: 40, PaperWindow: 64,
		},
		Load{
			Events: 200, Gap: time.Microsecond, Spacing: Even, Group: 25,
			Threshold: server.Ordering.Threshold, MaxBatch: server.Ordering.MaxBatch, MaxSpan: server.Ordering.MaxSpan,
			Rate: 10_000, LateBudget: server.Ordering.LateBudget, MaxDeadline: server.Ordering.MaxDeadline,
		},
	}
}

// Validate names the first flag that is out of range.
func (c Config) Validate() error {
	if err := cmp.Or(c.World.validate(), c.Load.validate()); err != nil {
		return err
	}
	if c.Events*c.Moments > maxEvents {
		return fmt.Errorf("--events times --moments is over %d; lower one of them", maxEvents)
	}
	perSecond := float64(c.Rate) + float64(c.Clients)/config.Default().Ordering.Heartbeat.Seconds()
	if c.Deadline.given && perSecond*c.Duration.Seconds() > maxMessages {
		return fmt.Errorf("the stream needs over %d events and heartbeats; lower --rate, --clients or --duration", maxMessages)
	}
	shortest := min(c.ProbeInterval, c.Refresh, wanderStep)
	if int64(c.Clients)*int64((c.WarmUp+c.Duration+c.length())/shortest) > maxSamples {
		return fmt.Errorf("the run needs over %d clock samples; lower --clients, --warm-up or --duration, or raise --probe-interval", maxSamples)
	}
	return nil
}

func (w World) validate() error {
	return cmp.Or(
		between("clients", w.Clients, 2, wire.MaxClient),
		between("offset", w.Offset, 0, 24*time.Hour),
		between("drift", w.Drift, 0, 1000),
		between("wander", w.Wander, 0, 10_000),
		between("noise", w.Noise, 0, 100*time.Microsecond),
		between("asymmetry", w.Asymmetry, 0, time.Millisecond),
		between("far", w.Far, 0, 100*time.Millisecond),
		between("probe-interval", w.ProbeInterval, time.Millisecond, time.Minute),
		between("refresh", w.Refresh, 10*time.Millisecond, time.Minute),
		between("max-uncertainty", w.MaxUncertainty, time.Nanosecond, time.Minute),
		// By then even a client that no probe has reached has a clock.
		between("warm-up", w.WarmUp, 2*time.Second, time.Hour),
		between("duration", w.Duration, time.Second, time.Hour),
		between("moments", w.Moments, 1, 10_000),
		between("paper-window", w.PaperWindow, 2, 1024),
	)
}

func (l Load) validate() error {
	if l.Spacing != Even && l.Spacing != Poisson {
		return fmt.Errorf("--spacing is %q; use %s or %s", l.Spacing, Even, Poisson)
	}
	err := cmp.Or(
		between("events", l.Events, 2, 100_000),
		between("gap", l.Gap, 0, time.Second),
		between("ras-window", l.Group, 2, 100_000),
		between("threshold", l.Threshold, 0, 0.9999),
		between("max-batch", l.MaxBatch, 1, feed.MaxBatch),
		between("max-span", l.MaxSpan, time.Nanosecond, time.Second),
		between("rate", l.Rate, 1, maxMessages),
		between("late-budget", l.LateBudget, 1e-6, 0.5),
		between("max-deadline", l.MaxDeadline, time.Microsecond, time.Second),
	)
	if err == nil && l.length() > maxMoment {
		return fmt.Errorf("--events times --gap is over %v; lower one of them", maxMoment)
	}
	return err
}

// length is how long the events of a moment take.
func (l Load) length() time.Duration { return time.Duration(l.Events) * l.Gap }

func between[T cmp.Ordered](flag string, value, least, most T) error {
	if value >= least && value <= most {
		return nil
	}
	return fmt.Errorf("--%s is %v; use %v to %v", flag, value, least, most)
}
