package systemtest

import (
	"bytes"
	"cmp"
	"errors"
	"io"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

// subscriber listens to both feeds, and checks each delivery against what was published.
type subscriber struct {
	w                 *world
	feeds             [2]*link
	requests, replies *link
	joinAt            int64
	from              uint64 // 0 joins wherever the feed is

	receiver *feed.Receiver // nil until it joins
	session  mold.Session   // of the last delivery
	next     uint64         // the message that is due; 0 if any may come
	heard    mold.Header    // the first packet that it saw
	block    []byte
}

func newSubscriber(w *world, joinAt int64, from uint64) *subscriber {
	return &subscriber{
		w: w, joinAt: joinAt, from: from,
		feeds: [2]*link{w.newLink(), w.newLink()}, requests: w.newLink(), replies: w.newLink(),
	}
}

func (s *subscriber) onPacket(from int, packet []byte) {
	if s.receiver == nil {
		return
	}
	if s.heard.Session == (mold.Session{}) {
		s.heard, _ = mold.ParseHeader(packet)
	}
	s.receiver.PacketOn(from, packet)
}

func (s *subscriber) onReply(server int, packet []byte) {
	if s.receiver != nil && s.heard.Session != (mold.Session{}) {
		s.receiver.Reply(server, packet)
	}
}

func (s *subscriber) step() {
	w := s.w
	if s.receiver == nil {
		if w.now < s.joinAt {
			return
		}
		s.receiver = feed.NewReceiver(feed.ReceiverConfig{From: s.from, Servers: len(w.hosts), GapDelay: pick(w, 0, 2*ms), MaxHeld: pick(w, 4, 256)})
		s.session, s.next, s.heard = mold.Session{}, s.from, mold.Header{}
	}
	if s.receiver.Stats().Clashes > 0 {
		w.fail("a subscriber takes session %s for a second server's", s.receiver.Rival())
	}
	if !s.read() {
		s.receiver = nil
		return
	}
	for _, request := range s.receiver.Poll(w.now) {
		s.requests.send(mold.AppendHeader(nil, request.Header), func(data []byte) {
			if server := w.hosts[request.Server].server; server != nil {
				server.answer(s, data)
			}
		})
	}
}

// read takes all deliveries, and reports whether the receiver can go on.
func (s *subscriber) read() bool {
	for w := s.w; ; {
		switch d, err := s.receiver.Next(); {
		case d != nil:
			s.check(d)
		case err == nil:
			return true
		case errors.Is(err, feed.ErrNewSession):
			w.saw("new session")
			s.session, s.next = mold.Session{}, 1
		case errors.Is(err, io.EOF):
			if published := w.oracle.published[s.session]; s.next <= uint64(len(published)) && published != nil {
				w.fail("a subscriber sees the end of %s at message %d of %d", s.session, s.next, len(published))
			}
			s.joinAt, s.from = w.now+10*ms, 1
			return false
		case errors.Is(err, feed.ErrGap) && w.oracle.deleted(cmp.Or(s.next, s.heard.First)):
			w.saw("gap beyond retention")
			s.joinAt, s.from = w.now+10*ms, 0
			return false
		default:
			w.fail("a subscriber fails: %v", err)
		}
	}
}

func (s *subscriber) check(d *feed.Delivery) {
	w := s.w
	if s.session != (mold.Session{}) && d.Session != s.session || s.next != 0 && d.First != s.next || d.Next-d.First != uint64(max(len(d.Events), 1)) {
		w.fail("a subscriber at %s/%d gets %s/%d to %d", s.session, s.next, d.Session, d.First, d.Next-1)
	}
	if s.next == 0 && d.First > 1 {
		w.saw("late join")
	}
	s.session, s.next = d.Session, d.Next
	if len(d.Events) == 0 {
		s.compare(d.First, feed.AppendMembership(s.block[:0], d.Membership))
	}
	for i := range d.Events {
		e := &d.Events[i]
		if (e.Flags&feed.First != 0) != (i == 0) || (e.Flags&feed.Last != 0) != (i == len(d.Events)-1) {
			w.fail("a subscriber gets part of batch %d", e.Rank)
		}
		s.compare(d.First+uint64(i), feed.AppendEvent(s.block[:0], e))
	}
	if len(d.Events) > 1 {
		w.saw("batch of several")
	}
}

func (s *subscriber) compare(number uint64, block []byte) {
	s.block = block
	published := s.w.oracle.published[s.session]
	if number > uint64(len(published)) || !bytes.Equal(published[number-1], block[mold.LengthSize:]) {
		s.w.fail("a subscriber's message %s/%d is not the one published", s.session, number)
	}
}

func (s *subscriber) caughtUp(server *server) bool {
	if s.receiver != nil && s.next == 0 && s.heard.Session == server.session {
		// It joined live, so it is owed only the batches that began since.
		return !s.w.oracle.beginsBatch(server.session, s.heard.First)
	}
	return s.receiver != nil && s.next == server.next && (s.session == server.session || s.next == 1)
}
