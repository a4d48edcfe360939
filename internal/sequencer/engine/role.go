package engine

import (
	"time"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

// A replica that does not lead keeps its clients in standby: logged in, so that their clocks
// are measured, and with no events taken. When it comes to lead, each logs in once more.

// Lead has a replica's engine take events. The ledger must hold all that was ever committed.
func (e *Engine) Lead(term uint64, session mold.Session, now int64) {
	e.following, e.term, e.paused = false, term, false
	for _, c := range e.clients {
		if c != nil {
			c.recall(e.ledger)
		}
	}
	e.begin(session, e.epoch.appendWhole, now)
	for _, c := range e.active {
		c.ackNow = true
		e.attend(c)
	}
}

// Follow drops all that is not committed, which the senders still have.
func (e *Engine) Follow() (err error) {
	if e.following {
		return nil
	}
	e.following, e.awaited, e.awaiting = true, 0, [wire.MaxClient + 1]bool{}
	e.NextGroup()
	e.waiting = e.waiting[:0]
	for _, c := range e.active {
		e.stash.clear(&c.stashed)
		c.queue.Clear()
		c.charged, c.member, c.hasClock, c.isWaiting, c.announced = 0, false, false, false, 0
		c.recall(e.ledger)
		if c.phase != closed {
			c.phase, c.state, c.ackNow = standby, wire.Standby, true
			e.attend(c)
		}
	}
	e.core, err = newCore(e.config, e.epoch.Model)
	return err
}

// appendWhole notes the model in full, for a ledger that has another replica's.
func (epoch *Epoch) appendWhole(notes []byte) []byte {
	notes = ledger.AppendEpoch(notes, epoch.Threshold)
	for id := range uint16(len(epoch.Clients)) {
		if clock, status := epoch.Model.Clock(int(id)), &epoch.Clients[id]; len(clock.Window) > 0 {
			notes = ledger.AppendClock(notes, id, clock, status.Uncertainty, status.Stamps)
		}
	}
	return notes
}

func (e *Engine) onStandby(c *client, kind wire.Type, body []byte, arrival int64) {
	beat, ok := wire.ParseHeartbeat(body)
	if kind != wire.TypeHeartbeat || !ok || !plausible(beat.Timestamp) {
		e.totals.Drops[DropNotReady]++
	} else {
		e.totals.Heartbeats++
		e.clocks.Guess(c.id, arrival-beat.Timestamp)
	}
	c.heardAt, c.ackSoon = arrival, true
}

// calls reports whether a client in standby should be told, again, that this replica leads.
func (e *Engine) calls(c *client, now int64) bool {
	return c.phase == standby && !e.following && now-c.heardAt < int64(time.Second) && now-c.told.at >= e.config.Heartbeat
}
