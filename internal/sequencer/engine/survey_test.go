package engine_test

import (
	"testing"

	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
)

func TestOnlyAProvenAddressIsSurveyed(t *testing.T) {
	var guest engine.Peer
	r := newRig(t, func(c *engine.Config) {
		c.Survey = func(p engine.Peer) wire.Survey { guest = p; return wire.Survey{} }
	})
	g := r.join(1)
	login := r.peers[1]
	visit := func(from uint16, token uint64) (probed uint16) {
		p := g.forge(wire.AppendVisit(wire.AppendHello(nil, 1, 5), wire.Visit{Token: token, ProbePort: 319}))
		p.port, r.replies = from, nil
		if r.deliver(p); len(r.replies) != 1 || len(r.replies[0]) > len(p.data) {
			t.Fatalf("%d bytes were answered with %x", len(p.data), r.replies)
		}
		return guest.Probe.Port()
	}
	if visit(50, 0) != 0 {
		t.Error("a Hello without a token started probes")
	}
	token := guest.Token
	if visit(51, token) != 0 {
		t.Error("another address's token started probes")
	}
	if visit(50, token) != 319 {
		t.Error("the right token started no probes")
	}
	if r.step(); r.peers[1] != login || g.State() != wire.Live {
		t.Errorf("the gateway's login changed: %+v, %v", r.peers[1], g.State())
	}
}
