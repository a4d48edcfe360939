package core

// overflowRounds is how many members overflows tries before it gives up.
const overflowRounds = 16

// overflows looks for a quick proof that the batch of a sure member has too many events. It counts
// what members do not beat, and takes nothing. Late members beat the fewest, so they go first.
func (s *Sequencer) overflows(member head) bool {
	if s.config.MaxBatch == 0 {
		return false
	}
	rivals := s.heads.scan(member.key + 2*s.clients[member.client].slack)
	for i := range rivals {
		rivals[i].leaf = 0 // from here on, how many of the client's events are counted
	}
	untried, count := append(s.batch.untried[:0], member), 0
	for round := 0; round < overflowRounds && len(untried) > 0; round++ {
		latest := 0
		for i := range untried {
			if untried[i].key > untried[latest].key {
				latest = i
			}
		}
		member, untried[latest] = untried[latest], untried[len(untried)-1]
		untried = untried[:len(untried)-1]
		row := s.clients[member.client].row
		for i := range rivals {
			h := &rivals[i]
			c := &s.clients[h.client]
			for limit := member.key + s.model.edges.at(row, c.row); h.key <= limit && h.client != member.client && c.next+int(h.leaf) < c.length; {
				if count++; s.tooMany(count) {
					return true
				}
				if len(untried) < cap(untried) {
					untried = append(untried, *h)
				}
				h.leaf++
				h.key = c.headKey(c.next + int(h.leaf))
			}
		}
	}
	return false
}

// fillForced takes events by corrected time up to a limit, and reports whether it got there.
// The result depends on the events alone, not on how far the abandoned batch had grown.
func (s *Sequencer) fillForced() bool {
	b := &s.batch
	for !s.tooMany(len(b.events) + 1) {
		next := s.heads.earliest()
		if next.key == forever || len(b.events) > 0 && s.tooLong(next.key-b.first) {
			break
		}
		if s.heads.isTied() {
			next = s.breakTie(next)
		}
		if !s.isEvent(next) {
			return false
		}
		s.take(next)
	}
	return true
}

// breakTie returns the head that goes first among those tied with the earliest.
func (s *Sequencer) breakTie(earliest head) head {
	for _, h := range s.heads.upTo(earliest.key) {
		if tieBreak(h.key, h.client) < tieBreak(earliest.key, earliest.client) {
			earliest = h
		}
	}
	return earliest
}
