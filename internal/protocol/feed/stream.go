package feed

import "example.com/tommy/internal/protocol/mold"

// stream puts the packets of one session back in order.
type stream struct {
	session mold.Session
	next    uint64 // first message not yet read; 0 until a live join sees a packet
	high    uint64 // all messages below this one are known to exist
	ended   bool
	held    queue
	repair  repair
	prints  fingerprints

	heard     bool  // on the feed, since the last poll
	heardAt   int64 // Never before the first time
	probing   bool  // ask for message next, though it may not exist
	abandoned bool  // no more of it can be had

	streamed bool  // TCP has brought something new since the last poll
	askAfter int64 // until then, gaps are left to TCP
}

func newStream(session mold.Session, from uint64, config *ReceiverConfig) *stream {
	return &stream{
		session: session,
		next:    from,
		heardAt: Never,
		held:    queue{ring: make([]*heldPacket, config.MaxHeld)},
		repair:  newRepair(config),
	}
}

// add takes a checked packet of the stream's session.
func (s *stream) add(h mold.Header, blocks []byte, stats *Stats) {
	if s.next == 0 {
		s.next = h.First
	}
	end := h.Next()
	s.high = max(s.high, end)
	s.ended = s.ended || h.Count == mold.EndOfSession
	if end == h.First {
		return
	}
	if s.held.firstMissing(max(h.First, s.next), end) >= end {
		stats.Duplicates++
		return
	}
	i := s.held.after(h.First)
	if s.held.full() {
		// Keep what is needed soonest, and ask for the rest later.
		stats.Overflows++
		if i == s.held.size {
			s.repair.reopen(h.First)
			return
		}
		s.dropLast()
	}
	s.held.insert(i, h.First, end, blocks)
}

// dropLast makes room, at the cost of the packet that is needed last.
func (s *stream) dropLast() {
	s.repair.reopen(s.held.at(s.held.size - 1).first)
	s.held.dropBack()
}

// read returns message s.next and moves on, if it is here. It is valid until the next add.
func (s *stream) read() (message []byte, ok bool) {
	for s.held.size > 0 {
		p := s.held.at(0)
		if p.first > s.next {
			break
		}
		message, p.blocks, _ = mold.NextBlock(p.blocks)
		if p.first++; p.first == p.end {
			s.held.dropFront()
		}
		if p.first > s.next {
			s.next++
			return message, true
		}
	}
	return nil, false
}

// blocked reports whether the next message exists but is not here.
func (s *stream) blocked() bool {
	return s.next < s.high && (s.held.size == 0 || s.held.at(0).first > s.next)
}

// wanting reports whether there is something to ask for.
func (s *stream) wanting() bool { return s.blocked() || s.probing && s.next >= s.high }

// noteHeard reports whether the session was on the feed since the last call.
func (s *stream) noteHeard(now int64) (heard bool) {
	if heard, s.heard = s.heard, false; heard {
		s.heardAt = now
	}
	return heard
}

// holeEnd returns where the hole that holds a message ends.
func (s *stream) holeEnd(number uint64) uint64 {
	if i := s.held.after(number); i < s.held.size {
		return s.held.at(i).first
	}
	return s.high
}
