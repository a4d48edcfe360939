package systemtest

import (
	"example.com/tommy/core"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/sequencer/models"
	"example.com/tommy/ptp"
)

const (
	refresh       = 100 * ms
	settle        = 5 * ms
	probeInterval = 50 * ms
	staleAfter    = 300 * ms
)

// clocks probes the gateways over their links, and builds the epochs. Some seeds use real
// estimators. The others, which are quicker, take the offset that the last probe found.
type clocks struct {
	w       *world
	host    int
	builder *models.Builder
	first   *engine.Epoch
	offered *engine.Epoch
	buildAt int64
	peers   [maxClients + 1]peer
}

type peer struct {
	token     uint64
	estimator *ptp.Estimator
	probeAt   int64
	heardAt   int64
	offset    int64
	hurried   bool // its estimator was probing fast
}

func newClocks(h *host) *clocks {
	w := h.w
	builder, first, err := models.NewBuilder(0.75, ms)
	w.must(err)
	return &clocks{w: w, host: h.index, builder: builder, first: first}
}

func (c *clocks) Track(p engine.Peer) bool {
	if c.w.stormy() && c.w.chance(0.1) {
		return false
	}
	c.builder.Track(p, c.w.now)
	c.peers[p.Client] = peer{token: p.Token}
	if c.w.estimators {
		c.peers[p.Client].estimator = ptp.NewEstimator(ptp.EstimatorConfig{})
	}
	return true
}

func (c *clocks) Guess(client uint16, offset int64) { c.builder.Guess(client, offset) }

func (c *clocks) Report(*engine.Report) bool { return false }

func (c *clocks) step(e *engine.Engine) {
	w := c.w
	for _, g := range w.gateways {
		if p := &c.peers[g.id]; p.token != 0 && w.now >= p.probeAt {
			c.probe(g, p)
		}
	}
	if c.offered == nil && w.now >= c.buildAt {
		var err error
		c.offered, err = c.builder.Build(c.estimates(), w.now)
		w.must(err)
		c.buildAt = w.now + refresh
	}
	if c.offered != nil && e.SetEpoch(c.offered) {
		c.offered = nil
	}
}

func (c *clocks) probe(g *gateway, p *peer) {
	w := c.w
	if !g.tokens[p.token] || w.now < g.frozenUntil || !g.down[c.host].passes() || !g.up[c.host].passes() {
		p.probeAt = w.now + settle
		return
	}
	news := p.heardAt == 0
	p.heardAt, p.offset, p.probeAt = w.now, g.offset, w.now+probeInterval
	if p.estimator != nil {
		out, back := 20*us+w.Int64N(100*us), 20*us+w.Int64N(100*us)
		turned := w.now - back + g.offset
		p.estimator.Add(ptp.Exchange{T1: w.now - back - out, T2: turned, T3: turned, T4: w.now})
		p.probeAt = w.now + int64(p.estimator.Pause())
		news, p.hurried = p.hurried && p.probeAt >= w.now+probeInterval, p.probeAt < w.now+probeInterval
	}
	if news {
		c.buildAt = min(c.buildAt, w.now+settle)
	}
}

func (c *clocks) estimates() (estimates []ptp.Estimate) {
	for id, p := range c.peers {
		estimate := ptp.Estimate{
			Usable: c.w.now-p.heardAt < staleAfter, Uncertainty: 200 * us,
			Clock: core.Clock{Offset: -p.offset, Window: []int64{-200 * us, -50 * us, 0, 50 * us, 200 * us}},
			Bound: ptp.Bound{Anchor: c.w.now, Low: -us, High: us},
		}
		if p.estimator != nil {
			if estimate = p.estimator.Estimate(c.w.now); estimate.Usable {
				c.w.saw("real estimators")
			}
		}
		if p.token != 0 {
			estimate.Client, estimate.Session, estimate.Stamps = uint16(id), p.token, "software"
			estimates = append(estimates, estimate)
		}
	}
	return estimates
}
