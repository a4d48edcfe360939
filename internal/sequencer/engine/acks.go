package engine

import (
	"math"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/wire"
)

// told is what the last Ack said, so that the sweep sends only news.
type told struct {
	serial, done, limit uint64
	paused              bool
	heartbeat, at       int64
}

// routineAckCost spaces the Acks that nobody asked for, to 20,000 a second over all clients.
const (
	routineAckCost = int64(50 * time.Microsecond)
	slowestDone    = int64(60 * time.Millisecond)
)

const (
	// Acks that no progress has earned, such as gap reports, have a budget of their own. Beyond
	// it they wait for the sweep, or repairs would crowd out the events in an overload.
	repairAckCost  = int64(50 * time.Microsecond)
	repairAckBurst = 256
	heartbeatCost  = int64(25 * time.Microsecond)
	idleAfter      = int64(time.Second)
	// minFlight is the least that a client is offered, however many share the queue.
	minFlight = 4
	// maxBacklog is the most events that should wait in the receive queue. More would take so long
	// to work off that their clients looked stalled.
	maxBacklog = 1 << 16
	// packingSample is over how many datagrams their events are counted.
	packingSample = 1024
)

// flightMeter sets how many datagrams may be on their way, over all clients: fewer if they are packed.
type flightMeter struct {
	allowed           int
	datagrams, events uint64 // the totals at the last sample
}

func (e *Engine) meterFlight() {
	f, totals := &e.flight, &e.totals
	if datagrams := totals.Datagrams - f.datagrams; datagrams >= packingSample {
		allowed := min(maxBacklog*datagrams/(totals.Received-f.events+1), uint64(e.config.Flight))
		// Heartbeats thin a sample out, so the allowance grows only by steps.
		*f = flightMeter{min(int(allowed), f.allowed+f.allowed/8+1), totals.Datagrams, totals.Received}
	}
}

// repair arranges an Ack that no progress has earned.
func (e *Engine) repair(c *client, now int64) {
	if e.repairs > now {
		c.ackSoon = true
		return
	}
	e.repairs = max(e.repairs, now-repairAckBurst*repairAckCost) + repairAckCost
	c.ackNow = true
	e.attend(c)
}

// sweepStep is the least time between two slices of the sweep.
const sweepStep = int64(200 * time.Microsecond)

// sweeper visits each active client twice a heartbeat interval, a slice at a time, so that a
// thousand Acks never stand between an event and its release.
type sweeper struct {
	last     int64
	busyAt   int64 // when it last saw Received move
	received uint64
	cursor   int
}

func (e *Engine) sweepClients(now int64) {
	s := &e.sweep
	round := e.config.Heartbeat / 2
	elapsed := min(now-s.last, round)
	due := int(int64(len(e.active)) * elapsed / round)
	if elapsed < min(sweepStep, round) || due == 0 {
		return
	}
	if s.last = now; s.received != e.totals.Received {
		s.busyAt, s.received = now, e.totals.Received
	}
	e.meterFlight()
	for ; due > 0 && len(e.active) > 0; due-- {
		s.cursor = (s.cursor + 1) % len(e.active)
		c := e.active[s.cursor]
		e.visit(c, now)
		if c.phase == closed && !c.member && c.trackedAs == 0 && e.ledger.Done[c.id] >= c.received {
			c.isActive = false
			e.active[s.cursor] = e.active[len(e.active)-1]
			e.active = e.active[:len(e.active)-1]
		}
	}
}

func (e *Engine) visit(c *client, now int64) {
	if c.phase != closed && !c.member && now-c.heardAt > sessionTimeout {
		e.closeSession(c)
	}
	e.review(c, now)
	if c.phase == standby && (c.ackNow || c.ackSoon || e.paused != c.told.paused || e.calls(c, now)) {
		e.sendAck(c, 0)
	}
	if c.phase != open {
		return
	}
	missing := c.announced > c.received && now-c.heardAt < e.config.MaxHold
	news := missing || c.ackSoon || e.limitOf(c) != c.told.limit || e.paused != c.told.paused || e.heartbeat() != c.told.heartbeat
	quiet, spacing := now-c.told.at, int64(len(e.active)-1)*routineAckCost
	// Done alone can wait longer: a client that needs it asks.
	if c.ackNow || news && quiet >= spacing || e.ledger.Done[c.id] != c.told.done && quiet >= min(4*spacing, slowestDone) {
		e.sendAck(c, 0)
	}
}

// grant arranges the Acks that a datagram, whose last number is last, asks for.
// earned says that it brought events which continue the client's prefix.
func (e *Engine) grant(c *client, request wire.Request, last uint64, earned bool, now int64) {
	if request&wire.AckNow != 0 && earned {
		c.ackNow = true
		e.attend(c)
	} else if request&wire.AckNow != 0 {
		e.repair(c, now)
	}
	if request&wire.AckWhenDone != 0 {
		if last <= e.ledger.Done[c.id] {
			c.ackSoon = true
			return
		}
		e.await(c, last)
	}
}

// await has Committed look at a client once Done reaches a number.
func (e *Engine) await(c *client, done uint64) {
	if c.isWaiting {
		c.ackAtDone = min(c.ackAtDone, done)
		return
	}
	c.isWaiting, c.ackAtDone = true, done
	e.waiting = append(e.waiting, c)
}

// Committed tells the engine that the ledger has advanced.
func (e *Engine) Committed(now int64) {
	still := e.waiting[:0]
	for _, c := range e.waiting {
		if c.phase == committing && e.hasRoom() {
			e.advanceLogin(c, now)
		}
		if c.phase == committing || c.phase == open && e.ledger.Done[c.id] < c.ackAtDone {
			still = append(still, c)
			continue
		}
		c.isWaiting = false
		if c.phase == open {
			e.sendAck(c, 0)
		}
	}
	e.waiting = still
}

// Idle reports whether the last sweep of the clients found that no event had come for a while.
func (e *Engine) Idle() bool { return e.sweep.last-e.sweep.busyAt > idleAfter }

// heartbeat stretches the interval so that many quiet clients cannot fill the receive queue by
// themselves, and so that an idle sequencer sleeps longer.
// No batch waits for it, since those who hold one up are asked.
func (e *Engine) heartbeat() int64 {
	if e.Idle() {
		return max(e.config.Heartbeat, e.config.MaxHold/4)
	}
	return max(e.config.Heartbeat, min(int64(len(e.active))*heartbeatCost, e.config.MaxHold/4))
}

func (e *Engine) limitOf(c *client) uint64 {
	if c.state == wire.Warming || e.draining {
		return c.received
	}
	return c.limit
}

func (e *Engine) sendAck(c *client, notice wire.Notice) {
	c.told = told{c.told.serial + 1, e.ledger.Done[c.id], e.limitOf(c), e.paused, e.heartbeat(), e.sweep.last}
	c.ackNow, c.ackSoon = false, false
	if e.paused {
		notice |= wire.Paused
	}
	if c.phase == standby && !e.following {
		notice |= wire.Leading
	}
	ack := &e.ack
	ack.Term = e.term
	ack.Serial, ack.Received, ack.Done, ack.Limit = c.told.serial, max(c.received, c.told.done), c.told.done, c.told.limit
	ack.Buffer = uint32(e.config.Buffer)
	ack.HeartbeatMicros = uint32(c.told.heartbeat / int64(time.Microsecond))
	ack.State, ack.Notice, ack.GapCount, ack.RejectionCount = c.state, notice, 0, 0
	ack.Source, ack.Flight = c.source, uint16(min(max(e.flight.allowed/max(len(e.active), 1), minFlight), math.MaxUint16))
	if !e.draining {
		ack.GapCount = e.stash.gaps(&c.stashed, c.received, c.announced, &ack.Gaps)
	}
	for _, run := range e.ledger.Clients[c.id].Rejections.Runs() {
		if run.To > c.confirmed {
			ack.Rejections[ack.RejectionCount] = run
			ack.RejectionCount++
		}
	}
	e.totals.Acks++
	if ack.GapCount > 0 {
		e.totals.GapReports++
	}
	e.send(c.addr, c.key, wire.AppendAck(e.datagram, c.id, c.session, ack))
}

func (e *Engine) send(to dataplane.Addr, key *Key, unsealed []byte) {
	e.network.Send(to, e.signer.Seal(key.mac, unsealed))
}
