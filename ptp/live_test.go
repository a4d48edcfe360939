package ptp

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"example.com/tommy/internal/clock"
)

var testKey = []byte("a key for tests")

func startProber(t testing.TB, config ProberConfig) *Prober {
	t.Helper()
	p, err := Listen(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Close() })
	return p
}

func startResponder(t testing.TB, listen netip.AddrPort) *Responder {
	t.Helper()
	r, err := Respond(ResponderConfig{Listen: listen})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	return r
}

func connect(p *Prober, r *Responder, id Identity) {
	r.Add(id)
	p.Add(Peer{Client: id.Client, Session: id.Session, Key: id.Key, Addr: r.LocalAddr()})
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func countUsable(p *Prober) (n int) {
	for _, e := range p.Estimates(nil) {
		if e.Usable {
			n++
		}
	}
	return n
}

// miss is how far an estimate puts the client's timestamp from the true time.
func miss(e Estimate, timestamp, truth int64) int64 {
	c := e.Clock
	return timestamp + c.Offset + int64(float64(timestamp-c.Anchor)*float64(c.Drift)/(1<<40)) - truth
}

func TestProbesFindASkewedClock(t *testing.T) {
	for _, listen := range []string{"127.0.0.1:0", "[::1]:0"} {
		t.Run(listen, func(t *testing.T) {
			addr := netip.MustParseAddrPort(listen)
			p, r := startProber(t, ProberConfig{Listen: addr}), startResponder(t, addr)
			start := clock.Now()
			skewed := func(now int64) int64 { return now + 37e9 + (now-start)/10_000 }
			delay := func() int64 { return 300_000 + rand.Int64N(2)*rand.Int64N(500_000) }
			connect(p, r, Identity{Client: 7, Session: 9, Key: testKey, Clock: skewed, Delay: delay})
			eventually(t, "kernel stamps give the clock and the delay within 20 µs", func() bool {
				e, now := p.Estimates(nil)[0], clock.Now()
				off := miss(e, skewed(now), now)
				return e.Usable && e.Client == 7 && e.Session == 9 && e.Stamps == "software" &&
					max(off, -off, e.Delay-300_000, 300_000-e.Delay) < 20_000
			})
		})
	}
}

func TestOneResponderServesManyClientsAndSequencers(t *testing.T) {
	const clients = 200
	r := startResponder(t, netip.AddrPort{})
	probers := []*Prober{startProber(t, ProberConfig{}), startProber(t, ProberConfig{})}
	for token, p := range probers {
		for client := range uint16(clients) {
			connect(p, r, Identity{Client: client, Session: uint64(token), Key: testKey})
		}
	}
	for _, p := range probers {
		eventually(t, "all are usable", func() bool { return countUsable(p) == clients })
	}
}

func TestChangedFollowsAClientThatFallsSilentAndReturns(t *testing.T) {
	t.Parallel()
	p, r := startProber(t, ProberConfig{Interval: 10 * time.Millisecond}), startResponder(t, netip.AddrPort{})
	await := func(want int) {
		t.Helper()
		for timeout := time.After(20 * time.Second); ; {
			select {
			case <-p.Changed():
				if countUsable(p) == want {
					return
				}
			case <-timeout:
				t.Fatalf("no signal that %d clients are usable", want)
			}
		}
	}
	id := Identity{Client: 1, Session: 2}
	connect(p, r, id)
	await(1)
	r.Remove(1, 2)
	await(0)
	if p.Counters()["lost"] == 0 || r.Counters()["unknown_session"] == 0 {
		t.Errorf("the silence was not counted: %v, %v", p.Counters(), r.Counters())
	}
	r.Add(id)
	await(1)
	connect(p, r, id) // the same token again must not look like a replay
	eventually(t, "it is usable again", func() bool { return countUsable(p) == 1 })
	p.Remove(1)
	await(0)
}

func TestListenRefusesAnIntervalOutOfRange(t *testing.T) {
	for _, interval := range []time.Duration{-1, time.Microsecond, time.Hour} {
		if p, err := Listen(ProberConfig{Interval: interval}); err == nil {
			p.Close()
			t.Errorf("interval %v was accepted", interval)
		}
	}
}
