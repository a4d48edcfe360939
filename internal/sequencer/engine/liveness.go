package engine

import (
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

// presence is how much the order depends on a client.
type presence struct {
	state     wire.State // as the client is told it
	suspended bool
	member    bool  // batches wait for its watermark, and the feed has announced so
	watermark int64 // on the client's clock
	heardAt   int64
	movedAt   uint64 // the hold timer's tick at which the watermark last rose
	askedAt   int64
}

func (p *presence) hear(arrival int64) { p.heardAt = arrival }

// reset gives a client the state of a login that takes no events.
func (p *presence) reset(state wire.State) { p.state = state }

// grace holds all releases after a restart until the clients that were live are back. Otherwise
// the first to return would make the others' resent events late.
type grace struct {
	awaited [wire.MaxClient + 1]bool
	count   int
	end     int64
}

func (g *grace) stopAwaiting(id uint16) {
	if g.awaited[id] {
		g.awaited[id] = false
		g.count--
	}
}

// liveness follows the watermarks, and decides whose a batch waits for. hold.go has what it does
// about a client that holds a batch up.
type liveness struct {
	*common
	models *clockModels
	acker  *acker
	floor  *floor
	hold   holdTimer
	asker  asker
	grace  grace
}

// lead starts with no member, and awaits those that the ledger remembers.
func (l *liveness) lead(now int64) {
	l.hold, l.grace = newHoldTimer(l.config.MaxHold, now), grace{end: now + l.config.Grace}
	l.core.Join(Reference)
	for id := range uint16(wire.MaxClient + 1) {
		record := &l.ledger.Clients[id]
		if record.Live || record.Awaited {
			l.grace.awaited[id] = true
			l.grace.count++
		}
		if record.Live {
			l.output.announce(id, feed.Left, feed.ReasonRestart, now)
		}
	}
}

// follow forgets the members without a word, since the output is dropped.
func (l *liveness) follow() {
	l.grace = grace{}
	for _, c := range l.clients.active {
		c.presence.member = false
	}
}

// endGrace gives up on the clients that did not return.
func (l *liveness) endGrace(now int64) {
	for id := range uint16(wire.MaxClient + 1) {
		if l.grace.awaited[id] {
			l.output.announce(id, feed.Excluded, feed.ReasonSilent, now)
		}
	}
	l.grace = grace{}
}

// restart forgets the watermark of a client that has logged in, perhaps with another clock.
func (l *liveness) restart(c *client) {
	l.core.Reset(int(c.id))
	l.floor.restart(c)
	c.presence.state, c.presence.watermark, c.presence.movedAt = wire.Warming, never, l.hold.ticks
}

func (l *liveness) advanceReference(now int64) {
	if l.grace.count == 0 {
		l.core.Heartbeat(Reference, now)
	}
}

// onEvent follows an event that the core has taken.
func (l *liveness) onEvent(c *client, timestamp, corrected, arrival int64) {
	if p := &c.presence; timestamp > p.watermark {
		p.watermark, p.movedAt = timestamp, l.hold.ticks
	}
	// An event from the future must not make the others look stalled.
	l.hold.newest = max(l.hold.newest, min(corrected, arrival))
}

func (l *liveness) raiseWatermark(c *client, timestamp, arrival int64) {
	p := &c.presence
	if timestamp <= p.watermark {
		return
	}
	if c.clock.uncertain || !c.clock.known {
		l.models.guess(c, timestamp, arrival)
	}
	if c.clock.known {
		if l.models.corrected(c, timestamp) > arrival+l.config.MaxFuture {
			l.totals.Drops[DropFuture]++
			return
		}
		l.core.Heartbeat(int(c.id), timestamp)
	}
	p.watermark, p.movedAt, p.askedAt = timestamp, l.hold.ticks, 0
	if !p.member {
		l.clients.reviewSoon(c)
	}
}

// review joins or excludes a client as its clock and watermark require.
func (l *liveness) review(c *client, now int64) {
	p, state := &c.presence, wire.Live
	switch {
	case p.suspended:
		state = wire.Suspended
	case c.clock.uncertain:
		if state = wire.Uncertain; p.state != state {
			l.setMember(c, feed.Excluded, feed.ReasonUncertain, now)
		}
	case p.member:
	case l.caughtUp(c):
		l.setMember(c, feed.Joined, feed.ReasonNone, now)
	default:
		state = wire.Excluded
	}
	if state != wire.Excluded {
		l.grace.stopAwaiting(c.id)
	}
	if state != p.state {
		p.state = state
		c.acks.sendNext()
	}
}

func (l *liveness) suspend(c *client, suspended bool, now int64) {
	change := feed.Resumed
	if c.presence.suspended = suspended; suspended {
		change = feed.Suspended
	}
	l.setMember(c, change, feed.ReasonOperator, now)
	l.grace.stopAwaiting(c.id)
	l.clients.reviewSoon(c)
}

// setMember changes whose watermarks count, and announces it.
func (l *liveness) setMember(c *client, change feed.Change, reason feed.Reason, now int64) {
	if c.presence.member = change == feed.Joined; c.presence.member {
		l.core.Join(int(c.id))
	} else {
		l.core.Leave(int(c.id))
	}
	if change == feed.Left {
		l.floor.onLeft(c, reason)
	}
	if change == feed.Excluded {
		c.counts.Exclusions++
		l.totals.Exclusions++
	}
	l.output.announce(c.id, change, reason, now)
}
