package core

// A run is the quick way through the common case, in which an event beats all but its nearest
// neighbours. It lists events by corrected time in an array, and finds the batches there.
// Whatever it cannot settle it leaves to the general method in batch.go.
const (
	minRun = 5
	// A run is merged from the tree if it is short, and otherwise gathered. A gathered one aims
	// at fullRun events at most, and has room for maxRun.
	minGathered = 24
	fullRun     = 576
	runBits     = 10
	maxRun      = 1 << runBits
	// After a run that was of no use, minBackoff batches go by the general method, and twice as many
	// after each further one.
	minBackoff, maxBackoff = 8, 512
	// beyondAll is later than any event plus its slack, and small enough to subtract from.
	beyondAll = maxTime + 6*maxCorrection
)

// runEvent is an event in a run. The assembly depends on its size.
type runEvent struct {
	key, timestamp int64
	reach          int64 // it beats every event with a greater key
	client, row    int32
}

func (e *runEvent) ranked() Ranked {
	return Ranked{Client: e.client, Timestamp: e.timestamp, Corrected: e.key}
}

type run struct {
	events      [maxRun + 1]runEvent
	typical     int   // a moving average of the lengths of runs
	gap         int64 // the mean gap between keys in the last gathered run
	lastBackoff int
	backoff     int
	scores      sortable
	gathering
	scoring
}

// releaseRun appends the batches of one run, and reports whether another is worth trying
// before more arrives.
func (s *Sequencer) releaseRun(dst []Ranked) (_ []Ranked, again bool) {
	if top := s.heads.earliest(); top.key == forever || !s.isEvent(top) {
		return dst, false
	}
	r, room := &s.run, dst[len(dst):cap(dst)]
	short := min(minGathered+s.heads.used/16, fullRun) // gathering looks at every head
	count, bound, long := 0, int64(0), min(r.typical, s.pending, len(room)) >= short
	if long {
		count, bound, again = s.gather(min(fullRun, len(room)+len(room)/8))
	}
	gathered := count > 0
	if !gathered {
		count, bound = s.merge(min(short, len(room)))
		again = count == short
	}
	if count > len(room) {
		count, bound, again = len(room), r.events[len(room)].key, true
	}
	settled, unresolved := s.sweep(count, bound)
	done := len(settled)
	if done > 0 {
		s.writeRun(room[:done], settled)
	}
	if gathered {
		s.closeGather()
	} else {
		s.closeMerge(count)
	}
	r.typical += (done - r.typical) >> 2
	switch {
	case done < minGathered && (unresolved || long && again && done == 0):
		r.lastBackoff = min(max(2*r.lastBackoff, minBackoff), maxBackoff)
		r.typical, r.backoff = 0, r.lastBackoff
	case unresolved || again && done == 0:
		r.typical, r.backoff = max(r.typical, short), 1
	case again:
		r.typical, r.lastBackoff = max(r.typical, short), 0
	default:
		r.lastBackoff = 0
	}
	return dst[:len(dst)+done], again || unresolved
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
		events[count] = runEvent{key: top.key, timestamp: c.at(c.next).timestamp, reach: top.key + c.slack, client: top.client, row: int32(c.row)}
		c.next++
		top.key = c.headKey(c.next)
		top = heads.set(top)
	}
	return count, top.key
}

// closeMerge drops the merged events that were released, and returns the others to the tree.
func (s *Sequencer) closeMerge(count int) {
	for i := range count {
		client := s.run.events[i].client
		c := &s.clients[client]
		putBack := c.next != c.open
		if s.dropReleased(c); putBack {
			s.updateHead(client)
		}
	}
}

// dropReleased removes the events that writeRun passed over, and returns the key of the client's head.
func (s *Sequencer) dropReleased(c *client) int64 {
	c.next = c.open
	if c.read == c.open {
		if !c.hasWaiting() {
			return c.promised
		}
		return c.at(c.next).key
	}
	last := c.at(c.open - 1).key
	c.read, c.releasedUpTo, c.releasedIn = c.open, max(c.releasedUpTo, last), s.batches
	s.latest = max(s.latest, last)
	c.shrink()
	return c.headKey(c.next)
}

// writeRun releases a run's settled events, and moves their clients' open cursors past them.
func (s *Sequencer) writeRun(released []Ranked, settled []uint32) {
	s.batches++ // nobody joins or leaves during a run, so lateness may count it as one batch
	plain := len(released)
	if hasAVX512 && s.model.narrow.all && !s.clockless {
		plain = 2 - plain%2
	}
	s.listRun(released[:plain], settled[:plain])
	s.setConfidences(released[:plain])
	if plain < len(released) {
		writeNarrow(released[plain-1:], settled[plain-1:], &s.run.events[0], s.clients, &s.model.narrow)
	}
	s.noteReleased(released)
}

// listRun writes out the events, and for each the lookup that gives its confidence.
func (s *Sequencer) listRun(released []Ranked, settled []uint32) {
	events, clients, released := &s.run.events, s.clients, released[:len(settled)]
	var rowBefore int32
	var keyBefore int64
	for i, score := range settled {
		e, out := events[score%maxRun], &released[i]
		out.Client, out.Timestamp, out.Corrected = e.client, e.timestamp, e.key
		out.Last, out.Forced, out.Late = score < inBatch, false, false
		s.lookups[uint(i)%maxRun] = newLookup(int(rowBefore), int(e.row), e.key-keyBefore)
		rowBefore, keyBefore = e.row, e.key
		clients[e.client].open++
	}
}
