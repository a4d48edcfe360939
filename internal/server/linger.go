package server

import (
	"fmt"
	"time"

	"example.com/tommy/internal/clock"
)

// After the end of the session, a single server repeats that end and answers re-requests for as long
// as a subscriber may still be filling a gap. A stock client such as Nassau asks again only when
// a packet comes more than a second after its last request, and that request may have been lost.
const (
	endPause    = 50 * time.Millisecond
	minLinger   = int64(250 * time.Millisecond)
	lingerQuiet = int64(1500 * time.Millisecond) // after the last message or request
	maxLinger   = int64(5 * time.Second)
)

// activity is when the feed last gave a subscriber cause to ask, or was asked.
type activity struct {
	next, asked uint64
	at          int64
	quiet       int64 // how long to linger after that
}

func (s *Server) noteActivity(now int64) {
	a, next, asked := &s.activity, s.ledger.Next, s.rerequest.Asked()
	if next != a.next && next > 1 || asked != a.asked {
		a.at = now
	}
	a.next, a.asked = next, asked
}

func (s *Server) linger() error {
	for began := clock.Now(); ; time.Sleep(endPause) {
		now := clock.Now()
		if s.noteActivity(now); now >= min(max(began+minLinger, s.activity.at+s.activity.quiet), began+maxLinger) {
			return nil
		}
		s.egress.EndSession()
		if err := s.egress.Flush(); err != nil {
			return fmt.Errorf("cannot send: %w", err)
		}
	}
}
