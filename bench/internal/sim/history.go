package sim

import (
	"context"
	"time"

	"example.com/tommy/core"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/sequencer/models"
	"example.com/tommy/ptp"
)

// history is a world that has been probed. Hosts and clocks are indexed alike, from 0.
type history struct {
	World
	hosts []*host
	// epochs holds what the sequencer believed from each refresh on, starting at the end of the warm-up.
	epochs []epoch
}

type epoch struct {
	clocks    []core.Clock
	uncertain []bool
	bounds    []ptp.Bound
}

// record probes every client, and refreshes the model as the server does, until overrun after the last moment.
func record(ctx context.Context, w World, overrun time.Duration) (*history, error) {
	delays, err := loadLatency(w.Latency)
	if err != nil {
		return nil, err
	}
	if delays, err = fit(w.Fit, delays, w.random(fitStream, 0)); err != nil {
		return nil, err
	}
	// Only the builder's clocks are kept, and they do not depend on its threshold.
	builder, latest, err := models.NewBuilder(0.5, int64(w.MaxUncertainty))
	if err != nil {
		return nil, err
	}
	h := &history{World: w}
	for i := range w.Clients {
		host := newHost(w, i, delays)
		h.hosts = append(h.hosts, host)
		builder.Track(engine.Peer{Client: clientID(i), Token: 1, Offset: host.flying.T4 - host.flying.T3}, origin)
	}
	for now := origin + int64(w.WarmUp%w.Refresh); now <= h.start()+int64(w.Duration+overrun); now += int64(w.Refresh) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		next, err := builder.Build(h.estimates(now), now)
		if err != nil {
			return nil, err
		}
		if next != nil {
			latest = next
		}
		if now >= h.start() {
			h.keep(latest)
		}
	}
	for _, host := range h.hosts {
		host.probeUntil(h.start() + int64(w.Duration+overrun))
	}
	return h, nil
}

// clientID skips the sequencer's own number.
func clientID(index int) uint16 { return uint16(index + 1) }

func (h *history) start() int64 { return origin + int64(h.WarmUp) }

func (h *history) epochAt(t int64) int { return int((t - h.start()) / int64(h.Refresh)) }

func (h *history) estimates(now int64) []ptp.Estimate {
	estimates := make([]ptp.Estimate, len(h.hosts))
	for i, host := range h.hosts {
		host.probeUntil(now)
		estimates[i] = host.estimator.Estimate(now)
		estimates[i].Client, estimates[i].Session = clientID(i), 1
	}
	return estimates
}

func (h *history) keep(latest *engine.Epoch) {
	var kept epoch
	for i := range h.hosts {
		kept.clocks = append(kept.clocks, latest.Model.Clock(int(clientID(i))))
		kept.bounds = append(kept.bounds, latest.Clients[clientID(i)].Bound)
		kept.uncertain = append(kept.uncertain, latest.Clients[clientID(i)].Uncertain)
	}
	h.epochs = append(h.epochs, kept)
}

// probeRate is the probes a second to each client, after the warm-up.
func (h *history) probeRate() float64 {
	probes := 0
	for _, host := range h.hosts {
		probes += len(host.stepsUntil(h.start()+int64(h.Duration))) - len(host.stepsUntil(h.start()))
	}
	return float64(probes) / float64(h.Clients) / h.Duration.Seconds()
}
