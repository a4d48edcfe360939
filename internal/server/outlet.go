package server

import (
	"fmt"
	"net/netip"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/feed"
	"example.com/tommy/internal/ledger"
	"example.com/tommy/internal/mold"
)

const (
	outletSize = 128
	// sendPatience is how long a full transmit queue may hold the ordering thread. What is
	// then dropped is counted, and comes again by retransmission or re-request.
	sendPatience = int64(2 * time.Millisecond)
	// The first feed heartbeat after a burst comes soon, so that a lost last packet is seen.
	firstBeat = int64(2 * time.Millisecond)
	idleBeat  = int64(100 * time.Millisecond)
)

// outlet gathers the ordering thread's datagrams, so that one system call sends many.
type outlet struct {
	queue        dataplane.Queue
	destinations []dataplane.Addr
	packets      []dataplane.Packet
	buffers      [outletSize][mold.MaxPacket]byte
	packer       feed.Packer
	err          error

	session  mold.Session
	next     uint64
	beatAt   int64
	beatWait int64
	counts   outletCounts
}

type outletCounts struct {
	FeedPackets uint64
	Unsent      uint64
}

func newOutlet(port *dataplane.Port, destinations []netip.AddrPort, session mold.Session, next uint64) (*outlet, error) {
	o := &outlet{
		queue: port.Queues()[0], packets: make([]dataplane.Packet, 0, outletSize),
		session: session, next: next, beatWait: idleBeat,
	}
	for _, destination := range destinations {
		to, err := port.Resolve(destination)
		if err != nil {
			return nil, fmt.Errorf("feed.destinations: %w", err)
		}
		o.destinations = append(o.destinations, to)
	}
	return o, nil
}

// Send queues a datagram for a client.
func (o *outlet) Send(to dataplane.Addr, datagram []byte) {
	buffer := o.reserve(1)
	o.packets = append(o.packets, dataplane.Packet{Data: buffer[:copy(buffer, datagram)], Addr: to})
}

// reserve makes room for some packets, and returns the first one's buffer.
func (o *outlet) reserve(packets int) []byte {
	if len(o.packets)+packets > outletSize {
		o.flush()
	}
	return o.buffers[len(o.packets)][:]
}

func (o *outlet) publish(group *ledger.Group, now int64) {
	if group.Count == 0 {
		return
	}
	for o.packer.Reset(group.Session, group.First, group.Blocks); o.packer.More(); {
		buffer := o.reserve(len(o.destinations))
		o.toFeeds(buffer[:o.packer.Next(buffer)])
	}
	o.next, o.beatWait, o.beatAt = group.Next(), firstBeat, now+firstBeat
}

func (o *outlet) heartbeat(now int64) {
	if now >= o.beatAt {
		o.toFeeds(mold.AppendHeartbeat(o.reserve(len(o.destinations))[:0], o.session, o.next))
		o.beatWait = min(2*o.beatWait, idleBeat)
		o.beatAt = now + o.beatWait
	}
}

func (o *outlet) endSession() {
	o.toFeeds(mold.AppendEndOfSession(o.reserve(len(o.destinations))[:0], o.session, o.next))
}

func (o *outlet) toFeeds(packet []byte) {
	for _, to := range o.destinations {
		o.packets = append(o.packets, dataplane.Packet{Data: packet, Addr: to})
	}
	o.counts.FeedPackets++
}

// flush sends what is queued. A failure stays in err.
func (o *outlet) flush() {
	rest, giveUp := o.packets, int64(0)
	o.packets = o.packets[:0]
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
	o.counts.Unsent += uint64(len(rest))
}
