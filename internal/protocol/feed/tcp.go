package feed

import (
	"fmt"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

// A Receiver may also be given the session over TCP. Those messages join the same stream as the
// packets do, so either source may take over from the other at any message.
const (
	// farBehind is the size of a gap that is worth a connection, although re-requests could fill it.
	farBehind = 4096
	// tcpPatience is how long TCP and re-requests each get before the other is tried too.
	tcpPatience = int64(100 * time.Millisecond)
	// feedSilence is how long the feed may be silent before TCP stands in for it.
	feedSilence = int64(500 * time.Millisecond)
)

// Run is consecutive messages that came over TCP, or none, as a heartbeat.
type Run struct {
	Session     mold.Session
	First, Next uint64
	Blocks      []byte
	Ended       bool // the session ends at Next
}

// Position returns the message that is needed next. The session or the number is zero until known.
func (r *Receiver) Position() (mold.Session, uint64) { return r.stream.session, r.stream.next }

// Known returns a number below which all messages are known to exist.
func (r *Receiver) Known() uint64 { return r.stream.high }

// Take accepts a run, unless it is of another session or starts beyond Position. It does not copy
// the blocks, which must stay as they are until Next has returned nothing.
func (r *Receiver) Take(run Run) bool {
	s := r.stream
	if s.session != run.Session && s.session != (mold.Session{}) || s.next != 0 && run.First > s.next {
		return false
	}
	if s.session = run.Session; s.next == 0 {
		s.next = run.First
	}
	r.heard++
	s.high, s.ended = max(s.high, run.Next), s.ended || run.Ended
	if r.compare(s, run.First, run.Blocks); run.Next > s.next {
		if s.held.full() {
			r.stats.Overflows++
			s.dropLast()
		}
		s.held.borrow(s.held.after(run.First), run.First, run.Next, run.Blocks)
		s.streamed = true
		r.stats.Streamed += run.Next - s.next
	}
	return true
}

// Replaced takes the servers' word that no more of the session can be had, and that later follows it.
func (r *Receiver) Replaced(later mold.Session) {
	if r.successor == nil || r.successor.session != later {
		r.successor = newStream(later, 1, &r.config)
	}
	r.stream.abandoned = true
}

// Unobtainable takes the TCP servers' word that none will ever send a message. That is final if
// the message is still needed, and there is no re-request server to ask.
func (r *Receiver) Unobtainable(number uint64, cause error) {
	if s := r.stream; r.err == nil && r.config.Servers == 0 && s.next <= number {
		r.err = fmt.Errorf("%w: message %d is missing: %w", ErrGap, s.next, cause)
	}
}

// Hears reports, after a Poll, whether the session has lately been on a feed.
func (r *Receiver) Hears(now int64) bool {
	return r.stream.heardAt != Never && now-r.stream.heardAt < feedSilence
}

// NeedsTCP reports, after a Poll, whether the feed and re-requests fall short.
func (r *Receiver) NeedsTCP(now int64) bool {
	s := r.stream
	if !r.Hears(now) {
		return true
	}
	patience := tcpPatience
	if r.config.Servers == 0 {
		patience = r.config.GapDelay
	}
	return s.wanting() && (s.holeEnd(s.next) >= s.next+farBehind || s.repair.stalledOn == s.next && s.repair.stalled >= patience)
}

// leavesToTCP reports whether TCP is filling the gap, so that re-requests would only repeat it.
func (s *stream) leavesToTCP(now int64) bool {
	if s.streamed {
		s.streamed, s.askAfter = false, now+tcpPatience
	}
	if now >= s.askAfter {
		s.askAfter = 0
	}
	return s.askAfter != 0
}
