package feed

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

// Errors of a Receiver, wrapped with their details.
var (
	ErrGap        = errors.New("gap in the feed")
	ErrNewSession = errors.New("the feed began a new session")
	ErrRewound    = errors.New("the feed's numbers went back")
	ErrCorrupt    = errors.New("corrupt feed")
)

// DefaultGapTimeout is how long a missing message is awaited, if there is a server to ask.
const DefaultGapTimeout = 10 * time.Second

// ReceiverConfig sets up a Receiver. Times are nanoseconds.
type ReceiverConfig struct {
	Session mold.Session // the session that From counts in; zero for the first one seen
	From    uint64       // first message wanted; 0 joins at the first packet seen
	Servers int          // number of re-request servers
	TCP     bool         // the caller brings runs of messages while NeedsTCP says so

	GapDelay   int64 // wait for the other feed before asking
	Retry      int64 // wait for a reply before asking again; default 20 ms
	GapTimeout int64 // wait for one message before failing; default 10 s, or 250 ms without servers
	MaxHeld    int   // packets kept unread or ahead of a gap; default 16,384
}

// Stats counts what a Receiver has seen.
type Stats struct {
	Packets    uint64 // from the feeds
	Requests   uint64
	Replies    uint64
	Duplicates uint64 // packets with nothing new
	Overflows  uint64 // packets dropped for lack of room, to be asked for again
	Malformed  uint64 // packets
	Stray      uint64 // packets of another session
	Unknown    uint64 // messages of unknown type
	Skipped    uint64 // events of a batch that began before the join
	Clashes    uint64 // other sessions found live beside the one followed
	Streamed   uint64 // messages that came first over TCP
}

// Receiver is a subscriber's logic: a deterministic state machine for one goroutine, with no
// I/O or clock. Its caller repeats these steps:
//
//  1. call Next until it returns nothing;
//  2. call Poll, and send the requests;
//  3. wait for packets, until Deadline at most, and pass them to PacketOn or Reply.
type Receiver struct {
	config    ReceiverConfig
	heard     uint64
	stream    *stream
	successor *stream      // a later session, which waits until stream has given all it can
	rival     mold.Session // the last session found live beside stream's
	monitor   monitor
	waitUntil int64 // for a first packet of the session that was named
	assembler assembler
	requests  []Request
	stats     Stats
	err       error
}

// NewReceiver returns a Receiver that has seen nothing.
func NewReceiver(config ReceiverConfig) *Receiver {
	timeout := DefaultGapTimeout
	if config.Servers == 0 && !config.TCP {
		timeout = 250 * time.Millisecond
	}
	config.GapTimeout = cmp.Or(config.GapTimeout, int64(timeout))
	config.Retry = cmp.Or(config.Retry, int64(20*time.Millisecond))
	config.MaxHeld = cmp.Or(config.MaxHeld, 16384)

	r := &Receiver{config: config, requests: make([]Request, 0, maxPending)}
	r.stream = newStream(config.Session, config.From, &r.config)
	r.assembler.aligned = config.From == 1
	if config.Session != (mold.Session{}) { // who resumes has seen the feed get this far
		r.monitor.feeds[0].high, r.monitor.feeds[1].high = config.From, config.From
	}
	return r
}

// Packet is PacketOn for feed A.
func (r *Receiver) Packet(packet []byte) { r.PacketOn(0, packet) }

// PacketOn takes a datagram from feed A (0) or B (1), and keeps no reference to it.
func (r *Receiver) PacketOn(feed int, packet []byte) {
	r.stats.Packets++
	s, h, blocks := r.route(packet, false)
	switch {
	case s == r.stream:
		s.heard = r.monitor.own(feed, h) || s.heard
	case h.Count != mold.EndOfSession:
		r.monitor.feeds[feed].other = h.Session
	}
	if s != nil {
		r.heard++
		s.heard = s.heard || s != r.stream
		r.add(s, h, blocks)
	}
}

// Heard counts the packets on the feeds that were neither malformed nor stray, and the runs taken.
func (r *Receiver) Heard() uint64 { return r.heard }

// Reply takes a datagram from a re-request server, and keeps no reference to it.
func (r *Receiver) Reply(server int, packet []byte) {
	r.stats.Replies++
	s, h, blocks := r.route(packet, true)
	if h.Session.After(r.stream.session) {
		r.stream.repair.disowned = true
	}
	switch {
	case s == nil:
	case h.Count == 0:
		s.repair.oldest[server] = h.First
	case len(blocks) > 0:
		s.repair.stride = uint64(h.Count) * mold.MaxBlocks / uint64(len(blocks))
		fallthrough
	default:
		r.add(s, h, blocks)
	}
}

func (r *Receiver) add(s *stream, h mold.Header, blocks []byte) {
	r.compare(s, h.First, blocks)
	s.add(h, blocks, &r.stats)
}

// compare fails if one of these messages came before with other contents.
func (r *Receiver) compare(s *stream, first uint64, blocks []byte) {
	if number := s.prints.add(first, blocks); number != 0 && s == r.stream && r.err == nil {
		r.err = fmt.Errorf("%w: message %d of session %s came twice, with different contents; %s", ErrRewound, number, s.session, rewindAdvice)
	}
}

const rewindAdvice = "a server runs on an old copy of the journal, or two publish one session"

// route checks a packet and finds its stream, if it has one.
func (r *Receiver) route(packet []byte, fromServer bool) (*stream, mold.Header, []byte) {
	h, blocks, err := mold.Parse(packet)
	if err != nil {
		r.stats.Malformed++
		return nil, h, nil
	}
	if r.stream.session == (mold.Session{}) {
		r.stream.session = h.Session
	}
	if h.Session == r.stream.session {
		return r.stream, h, blocks
	}
	if h.Session.After(r.stream.session) {
		r.noteLater(h.Session, fromServer)
	}
	if r.successor == nil || h.Session != r.successor.session {
		r.stats.Stray++
		return nil, h, nil
	}
	if h.Session == r.rival {
		r.stats.Stray++
	}
	return r.successor, h, blocks
}

// Next returns the next delivery, valid until Next is called again, or nil if it needs more
// packets. After ErrNewSession it goes on with message 1 of the new session. Every other
// error is final; io.EOF means that the session has ended and all of it was delivered.
func (r *Receiver) Next() (*Delivery, error) {
	s := r.stream
	for r.err == nil {
		message, ok := s.read()
		if !ok {
			return nil, r.drained()
		}
		complete, err := r.assembler.add(s.next-1, message, &r.stats)
		if err != nil {
			r.err = fmt.Errorf("%w: message %d of session %s: %w", ErrCorrupt, s.next-1, s.session, err)
		} else if complete {
			d := &r.assembler.delivery
			d.Session, d.Next = s.session, s.next
			return d, nil
		}
	}
	return nil, r.err
}

// drained says why the stream has nothing to read, if that is more than a wait.
func (r *Receiver) drained() error {
	s := r.stream
	switch complete := s.ended && s.next >= s.high; {
	case complete && r.assembler.open:
		r.err = fmt.Errorf("%w: session %s ends inside a batch", ErrCorrupt, s.session)
	case complete:
		r.err = io.EOF
	case s.abandoned && r.successor != nil:
		return r.moveOn()
	}
	return r.err
}

// Poll tells the time, and returns the requests to send now, valid until the next Poll.
func (r *Receiver) Poll(now int64) []Request {
	s := r.stream
	if r.pollMonitor(now); r.err != nil || s.abandoned {
		return nil
	}
	if r.pollSuccessor(now); s.leavesToTCP(now) || !s.wanting() {
		return nil
	}
	var gap error
	if r.requests, gap = s.repair.poll(s, now, r.requests[:0], &r.stats); gap != nil {
		r.err = r.giveUp(gap)
	}
	return r.requests
}

func (r *Receiver) pollMonitor(now int64) {
	m := &r.monitor
	if m.clash.poll(now) >= clashSigns && m.intruder != r.rival {
		r.rival, m.clash = m.intruder, suspicion{}
		r.stats.Clashes++
	}
	if m.rewind.poll(now) >= rewindSigns && r.err == nil {
		r.err = fmt.Errorf("%w: session %s had reached message %d, and is now at %d; %s",
			ErrRewound, r.stream.session, max(m.feeds[0].high, m.feeds[1].high), m.low, rewindAdvice)
	}
}

// Deadline returns, after a Poll, when to call Next and Poll again even if no packet comes:
// a time that may have passed, or Never.
func (r *Receiver) Deadline() int64 {
	switch s := r.stream; {
	case r.err != nil || s.abandoned:
		return s.repair.polledAt
	case s.wanting() && s.askAfter != 0:
		return s.askAfter
	case s.wanting():
		return s.repair.deadline()
	case r.successor != nil && s.next == 0:
		return r.waitUntil
	case r.successor != nil && s.heardAt != Never:
		return s.heardAt + quietAfter
	}
	return Never
}

// Rival returns the last session that Stats counts as a clash.
func (r *Receiver) Rival() mold.Session { return r.rival }

// Stats returns the counts so far.
func (r *Receiver) Stats() Stats { return r.stats }

// Discarded returns the sum of the only counts that Next changes.
func (r *Receiver) Discarded() uint64 { return r.stats.Unknown + r.stats.Skipped }
