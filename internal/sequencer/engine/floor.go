package engine

import (
	"math"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/deadline"
)

// floorState is how the deadline bears on one client.
type floorState struct {
	// Its events were overtaken under an earlier leadership up to this timestamp, or this corrected time.
	lateUpTo, lateUpToCorrected int64
	isBehind                    bool  // it is in the floor's list
	catchUpTo                   int64 // and stays there until its watermark is here, and it has no gap
}

// floor is the corrected time that stands in for every lower watermark: the last moment at which
// the receive queues were empty, less the deadline. A pause of the sequencer thus makes nobody late.
//
// It stays lower for a client that is known to have events on the way: one with a gap, or one
// whose flight filled up while the sequencer was not reading. That lasts up to the deadline's cap,
// or after a longer pause for as long again.
type floor struct {
	*common
	tuner   *deadline.Tuner
	emptyAt int64
	due     int64 // the least floor that could release something
	behind  []*client

	wakeAt       int64 // when Advance was last wanted
	recoverUntil int64
	resuming     bool  // from a restart's grace
	earlier      int64 // how far earlier leaderships had released
}

func newFloor(shared *common) floor {
	return floor{
		common: shared, tuner: deadline.NewTuner(shared.config.Deadline, wire.MaxClient+1), emptyAt: never / 2,
		due: math.MaxInt64, behind: make([]*client, 0, wire.MaxClient),
	}
}

// deadline returns the one in force, or 0. Format 1 of the journal could not record one.
func (f *floor) deadline() int64 {
	if f.version < 2 || f.following {
		return 0
	}
	return f.tuner.Deadline()
}

func (f *floor) lead(now int64) {
	f.wakeAt, f.earlier = now, never
	if reach := &f.ledger.Reach; f.ledger.Version() >= 2 {
		f.earlier = min(max(reach.Earlier, reach.Latest), now)
	}
}

// restart takes what the ledger knows of a client whose login has been committed.
func (f *floor) restart(c *client) {
	s, record := &c.floor, &f.ledger.Clients[c.id]
	s.lateUpTo, s.lateUpToCorrected = never, never
	if record.Overtaken {
		s.lateUpTo = record.LateUpTo
	}
	if !record.Measured {
		s.lateUpToCorrected = f.earlier
		f.tuner.Forget(int(c.id))
	}
}

// onLeft lets the deadline fall without a client that has gone.
func (f *floor) onLeft(c *client, reason feed.Reason) {
	if reason != feed.ReasonLogin {
		f.tuner.Forget(int(c.id))
	}
}

func (s *floorState) overtakenEarlier(timestamp, corrected int64) bool {
	return timestamp <= s.lateUpTo || corrected <= s.lateUpToCorrected
}

// onEvent follows an event that the core has taken, or that was rejected as late.
func (f *floor) onEvent(c *client, corrected, arrival int64, late bool) {
	f.due = min(f.due, corrected+1)
	if f.config.Deadline.Auto && !c.clock.uncertain {
		f.tuner.Observe(int(c.id), corrected, arrival, late)
	}
}

// onHalfFlight follows a datagram with which a client has used half of its flight. If that waited
// in the receive queue, the client may have stamped more events than it could send meanwhile.
func (f *floor) onHalfFlight(c *client, arrival int64) {
	if deadline := f.deadline(); deadline > 0 {
		if watermark := f.core.Watermark(int(c.id)); watermark >= f.emptyAt-deadline && watermark < arrival-deadline {
			f.waitFor(c, arrival-deadline)
		}
	}
}

// waitFor keeps the floor at a client's watermark until that is at a time, and its gaps are filled.
func (f *floor) waitFor(c *client, watermark int64) {
	if s := &c.floor; s.isBehind {
		s.catchUpTo = max(s.catchUpTo, watermark)
	} else if f.deadline() > 0 {
		s.isBehind, s.catchUpTo, f.behind = true, watermark, append(f.behind, c)
	}
}

// advance follows each burst of datagrams.
func (f *floor) advance(now int64, inGrace bool) {
	f.tuner.Advance(now)
	if pause := now - f.wakeAt; pause > f.config.Deadline.Cap() {
		f.recoverUntil = max(f.recoverUntil, now+min(pause, f.config.MaxHold))
	}
	if f.resuming && !inGrace {
		// The clients are back, and are still sending what they stamped meanwhile.
		f.recoverUntil = now + f.config.MaxHold
		for _, c := range f.clients.active {
			f.waitFor(c, now)
		}
	}
	f.resuming = inGrace
}

// level returns the floor, and whether it could release anything.
func (f *floor) level(now int64) (level int64, due bool) {
	level = f.emptyAt - f.deadline()
	if level < f.due || f.deadline() == 0 || f.resuming {
		return level, false
	}
	lowest := f.emptyAt - f.config.Deadline.Cap()
	if now < f.recoverUntil {
		lowest = never
	}
	still := f.behind[:0]
	for _, c := range f.behind {
		watermark := f.core.Watermark(int(c.id))
		c.floor.isBehind = c.presence.member && (c.stream.announced > c.stream.received || watermark < c.floor.catchUpTo && lowest < c.floor.catchUpTo)
		if c.floor.isBehind {
			level, still = min(level, max(watermark, lowest)), append(still, c)
		}
	}
	f.behind = still
	return level, level >= f.due
}

// nextWake returns when the floor should next be looked at, while events wait.
func (f *floor) nextWake() int64 {
	deadline := f.deadline()
	if deadline == 0 || f.resuming || f.due == math.MaxInt64 {
		return math.MaxInt64
	}
	if due := f.due + deadline; due > f.emptyAt || len(f.behind) == 0 {
		return due
	}
	if capped := f.due + f.config.Deadline.Cap(); capped > f.emptyAt {
		return capped
	}
	return f.recoverUntil
}

// outrunsAsking reports whether the deadline will release a batch before its blockers could all
// be asked for a heartbeat, and answer. Asking them would then only add to the load.
func (f *floor) outrunsAsking(now int64) bool {
	deadline := f.deadline()
	round := askSparse + int64(len(f.clients.active))*askCost
	return deadline > 0 && deadline < 2*round && now-f.emptyAt <= f.config.Deadline.Cap()
}
