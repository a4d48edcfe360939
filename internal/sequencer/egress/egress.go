// Package egress sends the feed and the replies to clients, in bursts.
package egress

import (
	"net/netip"
	"sync/atomic"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/ledger"
)

const (
	capacity    = 128
	longestTurn = 16
	// sendTimeout is how long a full transmit queue may hold the ordering thread. What is
	// then dropped is counted, and comes again by retransmission or re-request.
	sendTimeout = int64(2 * time.Millisecond)
	// The first feed heartbeat after a burst comes soon, so that a lost last packet is seen.
	firstBeat = int64(2 * time.Millisecond)
	idleBeat  = int64(100 * time.Millisecond)
)

// Writer gathers one goroutine's datagrams, so that one system call sends many.
type Writer struct {
	queue         dataplane.Queue
	port          *dataplane.Port
	destinations  atomic.Pointer[[]dataplane.Addr]
	feeds         int // how many
	turn          int // the packets that one gets in a row
	packed        [longestTurn][]byte
	feed, replies lane
	packer        feed.Packer
	err           error

	session  mold.Session
	next     uint64
	beatAt   int64
	beatWait int64
	Counts   Counts
}

type lane struct {
	packets []dataplane.Packet
	buffers [capacity][mold.MaxPacket]byte
}

// Counts says what a Writer has sent, and what a full queue made it drop.
type Counts struct {
	FeedPackets uint64
	Unsent      uint64
}

// New returns a Writer whose feed is silent until Resume.
func New(port *dataplane.Port, destinations []netip.AddrPort) (*Writer, error) {
	w := &Writer{
		port: port, queue: port.Queues()[0], feeds: len(destinations), turn: 1, beatWait: idleBeat,
	}
	w.feed.packets, w.replies.packets = make([]dataplane.Packet, 0, capacity), make([]dataplane.Packet, 0, capacity)
	return w, w.resolve(destinations)
}

// Resume says where the feed stands. With the zero session there are no heartbeats.
func (w *Writer) Resume(session mold.Session, next uint64) {
	w.session, w.next, w.beatAt = session, next, 0
}

// Send queues a datagram for a client.
func (w *Writer) Send(to dataplane.Addr, datagram []byte) {
	buffer := w.reserve(&w.replies, 1)
	w.replies.packets = append(w.replies.packets, dataplane.Packet{Data: buffer[:copy(buffer, datagram)], Addr: to})
}

// reserve makes room for some packets, and returns the first one's buffer.
func (w *Writer) reserve(l *lane, packets int) []byte {
	if len(l.packets)+packets > capacity {
		w.send(l)
	}
	return l.buffers[len(l.packets)][:]
}

// Publish queues a group's messages for each feed.
func (w *Writer) Publish(group *ledger.Group, now int64) {
	if group.Count == 0 {
		return
	}
	for w.packer.Reset(group.Session, group.First, group.Blocks); w.packer.More(); {
		w.reserve(&w.feed, w.feeds*w.turn)
		packets := w.packed[:0]
		for buffers := w.feed.buffers[len(w.feed.packets):]; len(packets) < w.turn && w.packer.More(); buffers = buffers[1:] {
			packets = append(packets, buffers[0][:w.packer.Next(buffers[0][:])])
		}
		w.toFeeds(packets...)
	}
	w.next, w.beatWait, w.beatAt = group.Next(), firstBeat, now+firstBeat
}

// Heartbeat queues a feed heartbeat if one is due.
func (w *Writer) Heartbeat(now int64) {
	if now >= w.beatAt && w.session == (mold.Session{}) {
		w.beatAt = now + idleBeat
	} else if now >= w.beatAt {
		w.toFeeds(mold.AppendHeartbeat(w.reserve(&w.feed, w.feeds)[:0], w.session, w.next))
		w.beatWait = min(2*w.beatWait, idleBeat)
		w.beatAt = now + w.beatWait
	}
}

// EndSession queues the packet that ends the feed.
func (w *Writer) EndSession() {
	w.toFeeds(mold.AppendEndOfSession(w.reserve(&w.feed, w.feeds)[:0], w.session, w.next))
}

func (w *Writer) toFeeds(packets ...[]byte) {
	for _, to := range *w.destinations.Load() {
		for _, packet := range packets {
			w.feed.packets = append(w.feed.packets, dataplane.Packet{Data: packet, Addr: to})
		}
	}
	w.Counts.FeedPackets += uint64(len(packets))
}

// SendInTrains has each destination get several packets before the next gets any, so that the
// port can offload them. Otherwise they take turns by the packet.
func (w *Writer) SendInTrains() { w.turn = min(capacity/w.feeds, longestTurn) }

// NextHeartbeat returns when Heartbeat is next due.
func (w *Writer) NextHeartbeat() int64 { return w.beatAt }

// Flush sends what is queued, the feed first. Once it has failed, it always does.
func (w *Writer) Flush() error {
	w.send(&w.feed)
	w.send(&w.replies)
	return w.err
}

func (w *Writer) send(l *lane) {
	rest, giveUp := l.packets, int64(0)
	l.packets = l.packets[:0]
	for len(rest) > 0 && w.err == nil {
		var sent int
		sent, w.err = w.queue.Send(rest)
		if rest = rest[sent:]; sent > 0 {
			continue
		}
		if now := clock.Now(); giveUp == 0 {
			giveUp = now + sendTimeout
		} else if now > giveUp {
			break
		}
	}
	w.Counts.Unsent += uint64(len(rest))
}
