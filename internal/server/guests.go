package server

import (
	"slices"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/ptp"
)

const (
	maxGuests = 8
	// guestStay is how long probes go on after a guest last asked for them.
	guestStay = int64(time.Second)
)

// guests probes the hosts that run 'tommy doctor --peer'. A guest has no login, and its estimate
// reaches no model, so the gateway with the same id is not disturbed.
type guests struct {
	prober *ptp.Prober
	port   uint16
	asking chan engine.Peer
	found  [wire.MaxClient + 1]atomic.Pointer[guestSurvey]
	stays  map[uint16]stay // only the clocks' goroutine uses it
}

type guestSurvey struct {
	wire.Survey
	token uint64
}

type stay struct {
	token uint64
	until int64
}

func newGuests(prober *ptp.Prober) *guests {
	return &guests{prober: prober, port: prober.LocalAddr().Port(), asking: make(chan engine.Peer, maxGuests), stays: map[uint16]stay{}}
}

// survey is called by the ordering thread, and never waits.
func (g *guests) survey(guest engine.Peer) wire.Survey {
	if guest.Probe.Port() != 0 {
		select {
		case g.asking <- guest:
		default: // it asks again
		}
	}
	if found := g.found[guest.Client].Load(); found != nil && found.token == guest.Token {
		return found.Survey
	}
	return wire.Survey{ProbePort: g.port}
}

// admit starts or prolongs a guest's probes. One that finds its id or all places taken asks again.
func (g *guests) admit(guest engine.Peer) {
	switch current, taken := g.stays[guest.Client]; {
	case !taken && len(g.stays) < maxGuests:
		g.prober.Add(ptp.Peer{Client: wire.Guest(guest.Client), Session: guest.Token, Addr: guest.Probe, Key: guest.Key.Secret})
	case current.token != guest.Token:
		return
	}
	g.stays[guest.Client] = stay{guest.Token, clock.Now() + guestStay}
}

func (g *guests) expire() {
	for client, stay := range g.stays {
		if clock.Now() > stay.until {
			g.prober.Remove(wire.Guest(client))
			delete(g.stays, client)
		}
	}
}

// take keeps the guests' estimates for survey, and returns the others. ahead is the system clock
// minus the steady one.
func (g *guests) take(estimates []ptp.Estimate, ahead int64) []ptp.Estimate {
	return slices.DeleteFunc(estimates, func(e ptp.Estimate) bool {
		client := e.Client &^ wire.Guest(0)
		if client != e.Client && e.Usable {
			g.found[client].Store(&guestSurvey{token: e.Session, Survey: wire.Survey{
				ProbePort: g.port, Stamps: uint8(slices.Index(wire.SurveyStamps[:], e.Stamps)),
				Correction: e.Clock.Offset + ahead, Uncertainty: e.Uncertainty, Delay: e.Delay,
			}})
		}
		return client != e.Client
	})
}
