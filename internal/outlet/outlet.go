// Package outlet sends the feed and the replies to clients, in bursts.
package outlet

import (
	"net/netip"
	"sync/atomic"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/feed"
	"example.com/tommy/internal/ledger"
	"example.com/tommy/internal/mold"
)

const (
	capacity    = 128
	longestTurn = 16
	// sendPatience is how long a full transmit queue may hold the ordering thread. What is
	// then dropped is counted, and comes again by retransmission or re-request.
	sendPatience = int64(2 * time.Millisecond)
	// The first feed heartbeat after a burst comes soon, so that a lost last packet is seen.
	firstBeat = int64(2 * time.Millisecond)
	idleBeat  = int64(100 * time.Millisecond)
)

// Outlet gathers one goroutine's datagrams, so that one system call sends many.
type Outlet struct {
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

// Counts says what an Outlet has sent, and what a full queue made it drop.
type Counts struct {
	FeedPackets uint64
	Unsent      uint64
}

// New returns an Outlet whose feed goes on at the message number next.
func New(port *dataplane.Port, destinations []netip.AddrPort, session mold.Session, next uint64) (*Outlet, error) {
	o := &Outlet{
		port: port, queue: port.Queues()[0], feeds: len(destinations), turn: 1, session: session, next: next, beatWait: idleBeat,
	}
	o.feed.packets, o.replies.packets = make([]dataplane.Packet, 0, capacity), make([]dataplane.Packet, 0, capacity)
	return o, o.resolve(destinations)
}

// Resume says where the feed stands. With the zero session there are no heartbeats.
func (o *Outlet) Resume(session mold.Session, next uint64) {
	o.session, o.next, o.beatAt = session, next, 0
}

// Send queues a datagram for a client.
func (o *Outlet) Send(to dataplane.Addr, datagram []byte) {
	buffer := o.reserve(&o.replies, 1)
	o.replies.packets = append(o.replies.packets, dataplane.Packet{Data: buffer[:copy(buffer, datagram)], Addr: to})
}

// reserve makes room for some packets, and returns the first one's buffer.
func (o *Outlet) reserve(l *lane, packets int) []byte {
	if len(l.packets)+packets > capacity {
		o.send(l)
	}
	return l.buffers[len(l.packets)][:]
}

// Publish queues a group's messages for each feed.
func (o *Outlet) Publish(group *ledger.Group, now int64) {
	if group.Count == 0 {
		return
	}
	for o.packer.Reset(group.Session, group.First, group.Blocks); o.packer.More(); {
		o.reserve(&o.feed, o.feeds*o.turn)
		packets := o.packed[:0]
		for buffers := o.feed.buffers[len(o.feed.packets):]; len(packets) < o.turn && o.packer.More(); buffers = buffers[1:] {
			packets = append(packets, buffers[0][:o.packer.Next(buffers[0][:])])
		}
		o.toFeeds(packets...)
	}
	o.next, o.beatWait, o.beatAt = group.Next(), firstBeat, now+firstBeat
}

// Heartbeat queues a feed heartbeat if one is due.
func (o *Outlet) Heartbeat(now int64) {
	if now >= o.beatAt && o.session == (mold.Session{}) {
		o.beatAt = now + idleBeat
	} else if now >= o.beatAt {
		o.toFeeds(mold.AppendHeartbeat(o.reserve(&o.feed, o.feeds)[:0], o.session, o.next))
		o.beatWait = min(2*o.beatWait, idleBeat)
		o.beatAt = now + o.beatWait
	}
}

// EndSession queues the packet that ends the feed.
func (o *Outlet) EndSession() {
	o.toFeeds(mold.AppendEndOfSession(o.reserve(&o.feed, o.feeds)[:0], o.session, o.next))
}

func (o *Outlet) toFeeds(packets ...[]byte) {
	for _, to := range *o.destinations.Load() {
		for _, packet := range packets {
			o.feed.packets = append(o.feed.packets, dataplane.Packet{Data: packet, Addr: to})
		}
	}
	o.Counts.FeedPackets += uint64(len(packets))
}

// SendInTrains has each destination get several packets before the next gets any, so that the
// port can offload them. Otherwise they take turns by the packet.
func (o *Outlet) SendInTrains() { o.turn = min(capacity/o.feeds, longestTurn) }

// NextHeartbeat returns when Heartbeat is next due.
func (o *Outlet) NextHeartbeat() int64 { return o.beatAt }

// Flush sends what is queued, the feed first. Once it has failed, it always does.
func (o *Outlet) Flush() error {
	o.send(&o.feed)
	o.send(&o.replies)
	return o.err
}

func (o *Outlet) send(l *lane) {
	rest, giveUp := l.packets, int64(0)
	l.packets = l.packets[:0]
	for len(rest) > 0 && o.err == nil {
		var sent int
		sent, o.err = o.queue.Send(rest)
		if rest = rest[sent:]; sent > 0 {
			continue
		}
		if now := clock.Now(); giveUp == 0 {
			giveUp = now + sendPatience
		} else if now > giveUp {
			break
		}
	}
	o.Counts.Unsent += uint64(len(rest))
}
