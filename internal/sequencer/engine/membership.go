package engine

import (
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

// review brings a client's standing up to date. All changes that write to the output happen
// here, so that they simply wait while the output is full.
func (e *Engine) review(c *client, now int64) {
	if !e.hasRoom() {
		return
	}
	if c.released < c.rejected {
		e.noteRejections(c)
	}
	if e.draining {
		return
	}
	if c.phase != open {
		e.advanceLogin(c, now)
	}
	if c.phase != open {
		return
	}
	if !e.adoptClock(c) {
		return
	}
	state := e.standing(c, now)
	if state != wire.Excluded {
		e.stopAwaiting(c)
	}
	if state != c.state {
		c.state, c.ackNow = state, true
	}
	c.refill(now)
}

// adoptClock reports whether the model in force has a clock for the client's session.
func (e *Engine) adoptClock(c *client) bool {
	status := e.epoch.Clients[c.id]
	if status.Session != c.session || !c.hasClock && c.watermark == never {
		return false
	}
	c.uncertain = status.Uncertain
	if !c.hasClock {
		c.hasClock = true
		e.core.Heartbeat(int(c.id), c.watermark)
	}
	return true
}

// standing joins or excludes a client as its clock and watermark require.
func (e *Engine) standing(c *client, now int64) wire.State {
	switch {
	case c.suspended:
		return wire.Suspended
	case c.uncertain:
		if c.state != wire.Uncertain {
			e.setMember(c, feed.Excluded, feed.ReasonUncertain, now)
		}
		return wire.Uncertain
	case !c.member && e.caughtUp(c):
		e.setMember(c, feed.Joined, feed.ReasonNone, now)
	}
	if c.member {
		return wire.Live
	}
	return wire.Excluded
}

// setMember changes whose watermarks count, and announces it.
func (e *Engine) setMember(c *client, change feed.Change, reason feed.Reason, now int64) {
	c.member = change == feed.Joined
	if c.member {
		e.core.Join(int(c.id))
	} else {
		e.core.Leave(int(c.id))
	}
	if change == feed.Excluded {
		c.counts.Exclusions++
		e.totals.Exclusions++
	}
	e.announce(c.id, change, reason, now)
}

func (e *Engine) announce(id uint16, change feed.Change, reason feed.Reason, now int64) {
	notice := feed.Membership{Change: change, Client: id, Reason: reason, Time: now}
	e.group.Blocks = feed.AppendMembership(e.group.Blocks, notice)
	e.group.Count++
}

// awaitEarlierClients holds all releases after a restart until the clients that were live are
// back. Otherwise the first to return would make the others' resent events late.
func (e *Engine) awaitEarlierClients(now int64) {
	for id := range uint16(wire.MaxClient + 1) {
		record := &e.ledger.Clients[id]
		if record.Live || record.Awaited {
			e.awaiting[id] = true
			e.awaited++
		}
		if record.Live {
			e.announce(id, feed.Left, feed.ReasonRestart, now)
		}
	}
}

func (e *Engine) stopAwaiting(c *client) {
	if e.awaiting[c.id] {
		e.awaiting[c.id] = false
		e.awaited--
	}
}

// endGrace gives up on the clients that did not return.
func (e *Engine) endGrace(now int64) {
	for id := range uint16(wire.MaxClient + 1) {
		if e.awaiting[id] {
			e.awaiting[id] = false
			e.announce(id, feed.Excluded, feed.ReasonSilent, now)
		}
	}
	e.awaited = 0
}
