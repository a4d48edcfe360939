package engine

import "time"

const (
	// sweepStep is the least time between two slices of the sweep.
	sweepStep = int64(200 * time.Microsecond)
	idleAfter = int64(time.Second)
)

// sweeper visits each active client twice a heartbeat interval, a slice at a time, so that a
// thousand Acks never stand between an event and its release.
type sweeper struct {
	last     int64
	busyAt   int64 // when it last saw Received move
	received uint64
	cursor   int
}

func (s *sweeper) idle() bool { return s.last-s.busyAt > idleAfter }

// Idle reports whether the last sweep of the clients found that no event had come for a while.
func (e *Engine) Idle() bool { return e.sweep.idle() }

func (e *Engine) sweepClients(now int64) {
	s, clients := &e.sweep, &e.clients
	round := e.config.Heartbeat / 2
	elapsed := min(now-s.last, round)
	due := int(int64(len(clients.active)) * elapsed / round)
	if elapsed < min(sweepStep, round) || due == 0 {
		return
	}
	if s.last = now; s.received != e.totals.Received {
		s.busyAt, s.received = now, e.totals.Received
	}
	e.acker.meterFlight()
	for ; due > 0 && len(clients.active) > 0; due-- {
		s.cursor = (s.cursor + 1) % len(clients.active)
		c := clients.active[s.cursor]
		e.logins.expire(c, now)
		e.review(c, now)
		e.acker.sendIfDue(c, now)
		if c.login.phase == closed && !c.presence.member && c.clock.trackedAs == 0 && e.ledger.Done[c.id] >= c.stream.received {
			clients.deactivate(s.cursor)
		}
	}
}
