package engine

import (
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/wire"
)

// told is what the last Ack said, so that the sweep sends only news.
type told struct {
	serial, done, limit uint64
	paused              bool
	at                  int64
}

// routineAckCost spaces the Acks that nobody asked for, to 20,000 a second over all clients.
const routineAckCost = int64(50 * time.Microsecond)

// sweepStep is the least time between two slices of the sweep.
const sweepStep = int64(200 * time.Microsecond)

// sweeper visits each active client twice a heartbeat interval, a slice at a time, so that a
// thousand Acks never stand between an event and its release.
type sweeper struct {
	last   int64
	cursor int
}

func (e *Engine) sweepClients(now int64) {
	s := &e.sweep
	round := e.config.Heartbeat / 2
	elapsed := min(now-s.last, round)
	due := int(int64(len(e.active)) * elapsed / round)
	if elapsed < min(sweepStep, round) || due == 0 {
		return
	}
	s.last = now
	for ; due > 0 && len(e.active) > 0; due-- {
		s.cursor = (s.cursor + 1) % len(e.active)
		c := e.active[s.cursor]
		e.visit(c, now)
		if c.phase == closed && !c.member && !c.tracked && e.ledger.Done[c.id] >= c.received {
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
	if c.phase != open {
		return
	}
	routine := e.ledger.Done[c.id] != c.told.done && now-c.told.at >= int64(len(e.active))*routineAckCost
	missing := c.announced > c.received && now-c.heardAt < e.config.MaxHold
	if routine || missing || c.ackNow || c.ackSoon || e.limitOf(c) != c.told.limit || e.paused != c.told.paused {
		e.sendAck(c, 0)
	}
}

// grant arranges the Acks that a datagram, whose last number is last, asks for.
func (e *Engine) grant(c *client, request wire.Request, last uint64) {
	if request&wire.AckNow != 0 {
		c.ackNow = true
		e.attend(c)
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

func (e *Engine) limitOf(c *client) uint64 {
	if c.state == wire.Warming || e.draining {
		return c.received
	}
	return c.limit
}

func (e *Engine) sendAck(c *client, notice wire.Notice) {
	c.told = told{c.told.serial + 1, e.ledger.Done[c.id], e.limitOf(c), e.paused, e.sweep.last}
	c.ackNow, c.ackSoon = false, false
	if e.paused {
		notice |= wire.Paused
	}
	ack := &e.ack
	ack.Serial, ack.Received, ack.Done, ack.Limit = c.told.serial, c.received, c.told.done, c.told.limit
	ack.Buffer = uint32(e.config.Buffer)
	ack.HeartbeatMicros = uint32(e.config.Heartbeat / int64(time.Microsecond))
	ack.State, ack.Notice, ack.GapCount, ack.RejectionCount = c.state, notice, 0, 0
	ack.Source = c.source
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
