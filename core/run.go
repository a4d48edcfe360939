package core

// A run is the quick way through the common case, in which an event beats all but its nearest
// neighbours. It lists events by corrected time in an array, and finds the batches there.
// Whatever it cannot settle it leaves to the general method in batch.go.
const (
	// A run is merged from the tree if it is short, and otherwise gathered. A gathered one aims
	// at fullRun events, and has room for twice as many.
	minRun      = 5
	minGathered = 24
	fullRun     = 448
	maxRun      = 1024
	// runRest is how many batches go by the general method after a run that was of no use.
	runRest = 8
	// beyondAll is later than any event plus its slack, and small enough to subtract from.
	beyondAll = maxTime + 6*maxCorrection
)

// merged is an event in a run.
type merged struct {
	key, timestamp int64
	reach          int64 // it beats every event with a greater key
	client, row    int32
}

func (e *merged) ranked() Ranked {
	return Ranked{Client: e.client, Timestamp: e.timestamp, Corrected: e.key}
}

type run struct {
	events  [maxRun + 1]merged
	typical int   // a moving average of the lengths of runs
	gap     int64 // the mean gap between keys in the last gathered run
	rest    int
	gathering
	sweeping
}

// releaseRun appends the batches of one run, and reports whether another is worth trying
// before more arrives.
func (s *Sequencer) releaseRun(dst []Ranked) (_ []Ranked, again bool) {
	if top := s.heads.earliest(); top.key == forever || !s.isEvent(top) {
		return dst, false
	}
	r, room := &s.run, dst[len(dst):cap(dst)]
	short := min(minGathered+s.heads.used/16, fullRun) // gathering looks at every head
	count, bound := 0, int64(0)
	if min(r.typical, s.pending, len(room)) >= short {
		count, bound, again = s.gather(min(fullRun, len(room)))
	}
	gathered := count > 0
	if !gathered {
		count, bound = s.merge(min(short, len(room)))
		again = count == short
	}
	if count > len(room) {
		count, bound = len(room), r.events[len(room)].key
	}
	settled, tangled := s.sweep(count, bound)
	done := len(settled)
	s.sealRun(room[:done], settled)
	if gathered {
		s.heads.replay()
	} else {
		s.putBack(r.standings[done:count])
	}
	r.typical += (done - r.typical) >> 2
	switch {
	case tangled && done < minGathered:
		r.typical, r.rest = 0, runRest
	case tangled || again && done == 0:
		r.rest = 1
	case again:
		r.typical = max(r.typical, short)
	}
	return dst[:len(dst)+done], again || tangled
}

// merge takes events from the tree in order of corrected time, until a watermark is the earliest
// head. It returns how many, and the least key that can follow.
func (s *Sequencer) merge(wanted int) (count int, bound int64) {
	events, clients, heads := &s.run.events, s.clients, &s.heads
	top := heads.earliest()
	for ; count < wanted; count++ {
		c := &clients[top.client]
		if !c.hasWaiting() {
			break
		}
		events[count] = merged{key: top.key, timestamp: c.at(c.next).timestamp, reach: top.key + c.slack, client: top.client, row: int32(c.row)}
		c.next++
		top.key = c.headKey(c.next)
		top = heads.set(top)
	}
	return count, top.key
}

// putBack returns to the tree merged events that were not released.
func (s *Sequencer) putBack(standings []uint32) {
	for _, standing := range standings {
		client := s.run.events[standing%maxRun].client
		c := &s.clients[client]
		c.next = c.open
		s.updateHead(client)
	}
}

// sealRun writes out a run's settled events and counts them as released. It moves the leaves of
// the tree on, and leaves the matches to the caller.
func (s *Sequencer) sealRun(released []Ranked, settled []uint32) {
	if len(released) == 0 {
		return
	}
	// Nobody joins or leaves during a run, so lateness may count it as one batch.
	s.batches++
	for i, standing := range settled {
		e, out := &s.run.events[standing%maxRun], &released[i]
		out.Client, out.Timestamp, out.Corrected = e.client, e.timestamp, e.key
		out.Last, out.Forced, out.Late = standing < inBatch, false, false
		s.latest = max(s.latest, e.key)
		c := &s.clients[e.client]
		c.releasedUpTo, c.releasedIn = max(c.releasedUpTo, e.key), s.batches
		next := c.read + 1
		c.read, c.open, c.next = next, next, next
		s.heads.nodes[c.leaf].key = c.headKey(next)
		c.rewind()
	}
	s.setConfidences(released, settled)
	s.noteReleased(released)
}
