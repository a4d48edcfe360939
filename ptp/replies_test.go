package ptp

import (
	"net/netip"
	"reflect"
	"testing"
	"time"

	"example.com/tommy/internal/clock"
)

func TestLostLateDoubledAndReplayedRepliesChangeNothing(t *testing.T) {
	t.Parallel()
	p, client := startProber(t, ProberConfig{Interval: quickly}), newPlainEnd(t)
	p.Add(client.peer())
	var answered [][]byte
	eventually(t, "it is usable", func() bool {
		request, _ := client.receive()
		response, followUp := replies(request)
		client.send(p.LocalAddr(), response, followUp, response, followUp)
		answered = append(answered, response, followUp)
		return countUsable(p) == 1
	})
	total := func(names ...string) (n uint64) {
		counts := p.Counters()
		for _, name := range names {
			n += counts[name]
		}
		return n
	}
	settle := func(times int) {
		eventually(t, "every reply is counted", func() bool {
			return total("exchanges", "exchanges", "doubled", "late") >= uint64(times*len(answered))
		})
	}
	settle(2)
	unanswered, _ := client.receive()
	lost, now := total("lost"), clock.Now()
	eventually(t, "probes are lost", func() bool { return total("lost") > lost+maxInFlight })
	estimate := func() Estimate {
		p.end.Mu.Lock()
		defer p.end.Mu.Unlock()
		return p.peers[7].estimator.Estimate(now)
	}
	before, exchanges, late := estimate(), total("exchanges"), total("late")

	response, followUp := replies(unanswered)
	client.send(p.LocalAddr(), append(answered, response, followUp)...)
	expectCounts(t, p.Counters, map[string]uint64{"late": late + uint64(len(answered)) + 2})
	next := client.peer()
	next.Session, next.Keep = 10, true
	p.Add(next)
	client.send(p.LocalAddr(), answered...)
	expectCounts(t, p.Counters, map[string]uint64{"unknown_session": uint64(len(answered))})
	if after := estimate(); !reflect.DeepEqual(before, after) || total("exchanges") != exchanges || total("doubled") == 0 {
		t.Errorf("the estimate went from %+v to %+v, with %v", before, after, p.Counters())
	}
}

func TestKeepCarriesTheEstimateOnlyForTheSameClock(t *testing.T) {
	t.Parallel()
	p, r := startProber(t, ProberConfig{Interval: time.Second}), startResponder(t, netip.AddrPort{})
	elsewhere := startResponder(t, netip.MustParseAddrPort("127.0.0.2:0")).LocalAddr()
	for name, c := range map[string]struct {
		peer Peer
		kept bool
	}{
		"same host":     {Peer{Addr: newPlainEnd(t).peer().Addr, Keep: true}, true},
		"no Keep":       {Peer{Addr: r.LocalAddr()}, false},
		"another host":  {Peer{Addr: elsewhere, Keep: true}, false},
		"new asymmetry": {Peer{Addr: r.LocalAddr(), Keep: true, Asymmetry: 1}, false},
	} {
		connect(p, r, Identity{Client: 7, Session: 9})
		eventually(t, "it is usable", func() bool { return countUsable(p) == 1 })
		c.peer.Client, c.peer.Session = 7, 10
		p.Add(c.peer)
		if e := p.Estimates(nil)[0]; e.Usable != c.kept || e.Session != 10 {
			t.Errorf("%s: usable is %v with token %d", name, e.Usable, e.Session)
		}
	}
}
