package core

// ReleaseBy is Release as if no live client's watermark were below floor, a corrected time. With
// "now less a deadline" as the floor, no client can hold a batch up for longer than the deadline.
//
// The floor lasts only for the call. An event below it that comes later still takes its proper
// place, unless something that does not beat it has been released; then it is late.
//
// It also returns the least floor at which another call is worth making, if nothing else changes.
// That is math.MaxInt64 when nothing is pending.
func (s *Sequencer) ReleaseBy(dst []Ranked, floor int64) (_ []Ranked, next int64) {
	if s.pending == 0 {
		return dst, forever
	}
	if s.stale {
		s.rebuild()
	}
	floor = clampTime(floor)
	heads, batches := s.heads.all(), s.batches
	for i := range heads {
		if c := &s.clients[heads[i].client]; c.promised < floor {
			if c.promised = floor; !c.hasWaiting() {
				heads[i].key = floor
			}
		}
	}
	s.heads.replay()
	s.stalled = false
	if dst = s.Release(dst); s.batches != batches {
		s.byFloor = s.latest
		s.suspect = s.byFloor + s.model.slack
	}

	s.abandonBatch() // it was begun on the floor's word
	next = forever
	for i := range heads {
		c := &s.clients[heads[i].client]
		if c.promised == floor {
			s.updatePromise(int(heads[i].client))
		}
		if !c.hasWaiting() {
			heads[i].key = c.promised
		} else {
			next = min(next, heads[i].key+c.slack+1)
		}
	}
	s.heads.replay()
	s.stalled = false
	if next <= floor || next == forever && s.pending > 0 {
		next = floor + s.model.slack + 1 // the first batch takes in later events, or dst is full
	}
	return dst, next
}

// overtaken reports whether a released event of another client does not beat this one.
func (s *Sequencer) overtaken(c *client, corrected int64) bool {
	for i := range s.clients {
		other := &s.clients[i]
		if other.releasedIn > 0 && other != c && corrected <= other.releasedUpTo+s.model.edges.at(other.row, c.row) {
			return true
		}
	}
	return false
}
