package server

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/engine"
	"example.com/tommy/internal/models"
	"example.com/tommy/internal/wire"
	"example.com/tommy/ptp"
)

// settle lets the logins and windows of many clients gather into one epoch.
const settle = 5 * time.Millisecond

// clocks probes the clients and builds epochs, off the ordering thread.
type clocks struct {
	prober  *ptp.Prober
	builder *models.Builder
	first   *engine.Epoch
	roster  *atomic.Pointer[[]config.Member]
	refresh time.Duration

	peers   chan engine.Peer
	offered atomic.Pointer[engine.Epoch] // nil once the ordering thread has taken it
}

func newClocks(settings *config.Config, roster *atomic.Pointer[[]config.Member]) (c *clocks, err error) {
	c = &clocks{roster: roster, refresh: settings.Clocks.Refresh, peers: make(chan engine.Peer, 2*wire.MaxClient)}
	c.builder, c.first, err = models.NewBuilder(settings.Ordering.Threshold, int64(settings.Clocks.MaxUncertainty))
	if err != nil {
		return nil, err
	}
	c.prober, err = ptp.Listen(ptp.ProberConfig{Listen: settings.Clocks.Listen, Interval: settings.Clocks.ProbeInterval})
	if err != nil {
		return nil, settings.Problem("clocks.listen", "%w", err)
	}
	return c, nil
}

// Track is called by the ordering thread, at logins and logouts only.
func (c *clocks) Track(peer engine.Peer) bool {
	select {
	case c.peers <- peer:
		return true
	default:
		return false
	}
}

// Guess is called by the ordering thread.
func (c *clocks) Guess(client uint16, offset int64) { c.builder.Guess(client, offset) }

// handOver is the ordering thread's side of a refresh: one load, and a swap if there is an epoch.
func (c *clocks) handOver(to *engine.Engine) {
	if epoch := c.offered.Load(); epoch != nil && to.SetEpoch(epoch) {
		c.offered.Store(nil)
	}
}

func (c *clocks) run(ctx context.Context, ordering *dataplane.Waiter) error {
	timer := time.NewTimer(c.refresh)
	defer timer.Stop()
	var estimates []ptp.Estimate
	soon := false
	for {
		select {
		case <-ctx.Done():
			return nil
		case peer := <-c.peers:
			c.track(peer)
		case <-c.prober.Changed():
			if !soon {
				soon = true
				timer.Reset(settle)
			}
		case <-timer.C:
			if soon = c.offered.Load() != nil; soon {
				timer.Reset(settle)
				continue
			}
			estimates = c.prober.Estimates(estimates[:0])
			epoch, err := c.builder.Build(estimates, clock.Now())
			if err != nil {
				return fmt.Errorf("cannot build a model: %w", err)
			}
			c.offered.Store(epoch)
			ordering.Wake()
			timer.Reset(c.refresh)
		}
	}
}

func (c *clocks) track(peer engine.Peer) {
	c.builder.Track(peer, clock.Now())
	if peer.Session == 0 || peer.Probe.Port() == 0 {
		c.prober.Remove(peer.Client)
		return
	}
	probed := ptp.Peer{Client: peer.Client, Session: peer.Session, Addr: peer.Probe, Key: peer.Key.Secret}
	for _, member := range *c.roster.Load() {
		if member.ID == int(peer.Client) {
			probed.Asymmetry = int64(member.Asymmetry)
		}
	}
	c.prober.Add(probed)
}
