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
func (l *liveness) checkHold(now int64) {
	h := &l.hold
	h.next += h.period
	if h.next <= now {
		h.next = now + h.period
	}
	if !l.output.hasRoom() || l.draining {
		return
	}
	h.ticks++
	if l.grace.count == 0 {
		// In a restart's grace, events wait for the clients that are away, not for those that are back.
		h.marks[h.ticks%holdTicks] = h.newest
	} else if now >= l.grace.end {
		l.endGrace(now)
	}

	overdue := int64(never)
	if l.core.Pending() > 0 {
		overdue = h.mark(overdueTicks) + l.core.Reach()
	}
	var slowest *client
	lowest := int64(math.MaxInt64)
	for _, c := range l.clients.active {
		if !c.presence.member {
			continue
		}
		watermark := l.core.Watermark(int(c.id))
		if watermark <= overdue || h.ticks-c.presence.movedAt > overdueTicks {
			l.exclude(c, now)
		} else if watermark < lowest && (l.floor.deadline() == 0 || c.floor.isBehind) {
			slowest, lowest = c, watermark
		}
	}
	l.totals.Holder = 0
	if slowest != nil && l.core.Pending() > 0 && lowest < now {
		slowest.counts.Blocking += h.period
		l.totals.Holder = slowest.id
	}
}

func (l *liveness) exclude(c *client, now int64) {
	reason := feed.ReasonStalled
	if now-c.presence.heardAt > l.config.MaxHold/2 {
		reason = feed.ReasonSilent
	}
	l.setMember(c, feed.Excluded, reason, now)
	if c.login.phase == open {
		c.presence.state = wire.Excluded
		c.acks.sendSoon()
	}
}

// caughtUp reports whether a client could join without soon being excluded again.
func (l *liveness) caughtUp(c *client) bool {
	moving := l.hold.ticks-c.presence.movedAt < rejoinTicks
	return moving && (l.grace.count > 0 || l.core.Watermark(int(c.id)) > l.hold.mark(rejoinTicks)+l.core.Reach())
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

func (l *liveness) askBlockers(now int64) {
	a, all := &l.asker, !l.floor.outrunsAsking(now)
	switch {
	case l.core.Pending() == 0 || !all && len(l.floor.behind) == 0:
		a.target, a.next = never, math.MaxInt64
		return
	case a.target == never:
		a.target, a.next = l.hold.newest, max(now+askSparse, a.notBefore)
		return
	case now < a.next:
		return
	}
	asked := int64(0)
	needed := a.target + l.core.Reach()
	for _, c := range l.clients.active {
		if p := &c.presence; p.state == wire.Live && (all || c.floor.isBehind) && now-p.askedAt >= askAgain && l.core.Watermark(int(c.id)) <= needed {
			p.askedAt = now
			l.acker.sendAck(c, wire.WantHeartbeat)
			asked++
		}
	}
	l.totals.Asks += uint64(asked)
	a.notBefore = now + asked*askCost
	a.target, a.next = l.hold.newest, max(now+askBusy, a.notBefore)
}
