package feed

import (
	"fmt"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

// quietAfter is the silence after which a session may be over. A live one has a heartbeat every 100 ms.
const quietAfter = int64(150 * time.Millisecond)

// A later session on the feed may have replaced the one that is followed, or may be a stray
// server's. Its packets are kept, and the Receiver stays with its own session until that has ended,
// or a re-request server says that there is no more of it, or it has long been silent.

// noteLater keeps a place for a later session. A server's word displaces a stray.
func (r *Receiver) noteLater(session mold.Session, fromServer bool) {
	if r.successor == nil || fromServer && r.successor.session == r.rival && session != r.rival {
		r.successor = newStream(session, 1, &r.config)
		r.successor.heard = true
	}
}

// pollSuccessor decides whether to ask for the end of the session, and whether to give it up.
func (r *Receiver) pollSuccessor(now int64) {
	s, later := r.stream, r.successor
	alive := s.noteHeard(now)
	if later != nil {
		later.noteHeard(now)
		if alive && now-later.heardAt > signLapse {
			r.successor, later = nil, nil // a stray that has gone
		}
	}
	// A live join that finds only another session has nothing to finish.
	if s.next == 0 && later != nil {
		if r.waitUntil == 0 {
			r.waitUntil = now + quietAfter
		}
		s.abandoned = now >= r.waitUntil
		return
	}
	quiet := s.heardAt == Never || now-s.heardAt >= quietAfter
	if s.probing = later != nil && !s.ended && quiet; alive && !s.blocked() {
		s.repair.stalledOn = 0 // nothing is missing
	}
}

// giveUp takes the end of the repair's patience, and returns the final error, if it is one.
func (r *Receiver) giveUp(gap error) error {
	switch s := r.stream; {
	case r.successor == nil:
		return gap
	case r.successor.session != r.rival || s.repair.disowned:
		s.abandoned = true
	case s.blocked():
		return fmt.Errorf("%w; session %s is on the same feed, from another server", gap, r.rival)
	default:
		s.repair.stalledOn = 0 // a silent feed is no reason to follow a stray
	}
	return nil
}

// moveOn leaves the session for its successor.
func (r *Receiver) moveOn() error {
	s := r.stream
	undelivered := max(s.next, 1)
	if r.assembler.open {
		undelivered = r.assembler.delivery.First
	}
	r.stream, r.successor, r.monitor = r.successor, nil, monitor{}
	r.assembler.open, r.assembler.aligned = false, true
	return fmt.Errorf("%w: %s replaces %s, whose messages from %d on, if any, were not delivered; numbers and ranks start again",
		ErrNewSession, r.stream.session, s.session, undelivered)
}
