package core

// A run is the quick way through the common case, in which an event beats all but its nearest
// neighbours. It lists events by corrected time in an array, and finds the batches there.
// Whatever it cannot settle it leaves to the general method in batch.go.
const (
	// A run is merged from the tree if it is short, and otherwise gathered. A gathered one aims
	// at fullRun events, and has room for twice as many.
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

type run struct {
	events  [maxRun + neighbours + 1]merged // the last is followed by copies of a bound on all else
	typical int                             // a moving average of the lengths of runs
	gap     int64                           // the mean gap between keys in the last gathered run
	rest    int
	gathering
	doubts [maxRun]doubt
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
	for i := range neighbours + 1 {
		r.events[count+i] = merged{key: min(max(bound, -beyondAll), beyondAll)}
	}
	if count > len(room) {
		count = len(room)
		for i := range neighbours {
			r.events[count+1+i] = r.events[count]
		}
	}
	done, tangled := s.sweep(room[:count])
	s.sealRun(room[:done])
	if gathered {
		s.heads.replay()
	} else {
		s.putBack(done, count)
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

// putBack returns to the tree the merged events that were not released.
func (s *Sequencer) putBack(from, to int) {
	for _, e := range s.run.events[from:to] {
		c := &s.clients[e.client]
		c.next = c.open
		s.updateHead(e.client)
	}
}

// sealRun counts a run's batches as released, and gives them their confidences. It moves the
// leaves of the tree on, and leaves the matches to the caller.
func (s *Sequencer) sealRun(released []Ranked) {
	if len(released) == 0 {
		return
	}
	// Nobody joins or leaves during a run, so lateness may count it as one batch.
	s.batches++
	batch, clients, nodes := s.batches, s.clients, s.heads.nodes
	for i := range released {
		e := &released[i]
		c := &clients[e.Client]
		c.releasedUpTo, c.releasedIn = max(c.releasedUpTo, e.Corrected), batch
		next := c.read + 1
		c.read, c.open, c.next = next, next, next
		nodes[c.leaf].key = c.headKey(next)
		c.rewind()
	}
	s.latest = max(s.latest, s.run.events[len(released)-1].key)
	s.setConfidences(released)
	s.noteReleased(released)
}
