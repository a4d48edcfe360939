package engine

import (
	"math"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

const (
	holdTicks = 16 // in one max_hold
	// An event is sampled within a tick of its arrival; one more tick is left for lateness.
	overdueTicks = holdTicks - 2
	rejoinTicks  = holdTicks / 2
)

// holdTimer remembers how far the events taken had reached at each recent tick. A watermark
// still below the mark of max_hold ago has held those events up that long, however it moves.
//
// It counts ticks and not time, so a pause of the sequencer itself is not held against clients.
type holdTimer struct {
	period, next int64
	ticks        uint64
	newest       int64 // the highest corrected time taken
	marks        [holdTicks]int64
}

func newHoldTimer(maxHold, now int64) holdTimer {
	h := holdTimer{period: maxHold / holdTicks, next: now, ticks: holdTicks, newest: never}
	for i := range h.marks {
		h.marks[i] = never
	}
	return h
}

func (h *holdTimer) mark(ticksAgo uint64) int64 { return h.marks[(h.ticks-ticksAgo)%holdTicks] }

// checkHold excludes the clients that have been silent, or have held events up, for too long.
func (e *Engine) checkHold(now int64) {
	h := &e.hold
	h.next += h.period
	if h.next <= now {
		h.next = now + h.period
	}
	if !e.hasRoom() || e.draining {
		return
	}
	h.ticks++
	if e.awaited == 0 {
		// In a restart's grace, events wait for the clients that are away, not for those that are back.
		h.marks[h.ticks%holdTicks] = h.newest
	}
	if e.awaited > 0 && now >= e.graceEnd {
		e.endGrace(now)
	}

	overdue := int64(never)
	if e.core.Pending() > 0 {
		overdue = h.mark(overdueTicks) + e.core.Reach()
	}
	var slowest *client
	lowest := int64(math.MaxInt64)
	for _, c := range e.active {
		if !c.member {
			continue
		}
		watermark := e.core.Watermark(int(c.id))
		if watermark <= overdue || h.ticks-c.movedAt > overdueTicks {
			e.exclude(c, now)
		} else if watermark < lowest {
			slowest, lowest = c, watermark
		}
	}
	e.totals.Holder = 0
	if slowest != nil && e.core.Pending() > 0 && lowest < now {
		slowest.counts.Blocking += h.period
		e.totals.Holder = slowest.id
	}
}

func (e *Engine) exclude(c *client, now int64) {
	reason := feed.ReasonStalled
	if now-c.heardAt > e.config.MaxHold/2 {
		reason = feed.ReasonSilent
	}
	e.setMember(c, feed.Excluded, reason, now)
	if c.phase == open {
		c.state, c.ackSoon = wire.Excluded, true
	}
}

// caughtUp reports whether a client could join without soon being excluded again.
func (e *Engine) caughtUp(c *client) bool {
	moving := e.hold.ticks-c.movedAt < rejoinTicks
	return moving && (e.awaited > 0 || e.core.Watermark(int(c.id)) > e.hold.mark(rejoinTicks)+e.core.Reach())
}

const (
	// An event that finds the core empty will not be freed by traffic, so ask almost at once.
	askSparse = int64(20 * time.Microsecond)
	// Under load, events raise the watermarks for free; ask only those who stay quiet.
	askBusy = int64(500 * time.Microsecond)
	// askCost spaces the rounds, which keeps asking under 50,000 datagrams a second.
	askCost = int64(20 * time.Microsecond)
	// askAgain is how long to wait for an answer that may have been lost.
	askAgain = int64(2 * time.Millisecond)
)

// asker asks the clients that hold a batch up for a heartbeat, instead of waiting for their next.
type asker struct {
	target    int64 // events up to here should be out by next; never while none wait
	next      int64
	notBefore int64
}

func (e *Engine) askBlockers(now int64) {
	a := &e.asker
	switch {
	case e.core.Pending() == 0:
		a.target = never
		return
	case a.target == never:
		a.target, a.next = e.hold.newest, max(now+askSparse, a.notBefore)
		return
	case now < a.next:
		return
	}
	asked := int64(0)
	needed := a.target + e.core.Reach()
	for _, c := range e.active {
		if c.state == wire.Live && now-c.askedAt >= askAgain && e.core.Watermark(int(c.id)) <= needed {
			c.askedAt = now
			e.sendAck(c, wire.WantHeartbeat)
			asked++
		}
	}
	e.totals.Asks += uint64(asked)
	a.notBefore = now + asked*askCost
	a.target, a.next = e.hold.newest, max(now+askBusy, a.notBefore)
}
