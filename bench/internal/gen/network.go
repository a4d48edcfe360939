package gen

import (
	"math"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/wire"
)

const (
	networkSlots = 1 << 14
	// networkReserve is the room that new events leave for heartbeats and retransmissions.
	networkReserve = 2 * wire.MaxClient
	burst          = 64
)

// inFlight is a datagram on its way.
type inFlight struct {
	due    int64
	serial uint32 // keeps the order of those due together
	slot   uint16
	size   uint16
}

func (t inFlight) before(other inFlight) bool {
	return t.due < other.due || t.due == other.due && int32(t.serial-other.serial) < 0
}

// network simulates the delays: it holds each datagram until it is due, then sends it.
type network struct {
	queue   dataplane.Queue
	servers []dataplane.Addr
	slots   [][wire.MaxDatagram]byte
	bound   [networkSlots]uint8 // by slot: the server that it goes to
	free    []uint16
	waiting []inFlight // a binary heap; container/heap would allocate for each datagram
	serial  uint32

	// Datagrams that are due, and that the queue has not yet taken.
	packets [burst]dataplane.Packet
	held    [burst]uint16
	ready   int

	sent, dropped uint64
}

func newNetwork(queue dataplane.Queue, servers []dataplane.Addr) *network {
	n := &network{queue: queue, servers: servers, slots: make([][wire.MaxDatagram]byte, networkSlots), waiting: make([]inFlight, 0, networkSlots)}
	for slot := range uint16(networkSlots) {
		n.free = append(n.free, slot)
	}
	return n
}

func (n *network) nearlyFull() bool { return len(n.free) < networkReserve }

// nextDue returns when release next has work.
func (n *network) nextDue() int64 {
	switch {
	case n.ready > 0:
		return math.MinInt64
	case len(n.waiting) > 0:
		return n.waiting[0].due
	}
	return math.MaxInt64
}

// put copies a datagram in. A full network loses it, as a switch would, and the protocol repairs that.
func (n *network) put(server int, datagram []byte, due int64) {
	if len(n.free) == 0 {
		n.dropped++
		return
	}
	slot := n.free[len(n.free)-1]
	n.free = n.free[:len(n.free)-1]
	n.bound[slot] = uint8(server)
	n.serial++
	added := inFlight{due: due, serial: n.serial, slot: slot, size: uint16(copy(n.slots[slot][:], datagram))}

	i := len(n.waiting)
	n.waiting = n.waiting[:i+1]
	for ; i > 0 && added.before(n.waiting[(i-1)/2]); i = (i - 1) / 2 {
		n.waiting[i] = n.waiting[(i-1)/2]
	}
	n.waiting[i] = added
}

func (n *network) takeFirst() inFlight {
	heap := n.waiting[:len(n.waiting)-1]
	first, last := n.waiting[0], n.waiting[len(heap)]
	i := 0
	for child := 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && heap[child+1].before(heap[child]) {
			child++
		}
		if !heap[child].before(last) {
			break
		}
		heap[i] = heap[child]
	}
	n.waiting[i] = last
	n.waiting = heap
	return first
}

// release sends what is due by a time, in order, for as long as the queue takes it.
func (n *network) release(until int64) error {
	for {
		for ; n.ready < burst && len(n.waiting) > 0 && n.waiting[0].due <= until; n.ready++ {
			next := n.takeFirst()
			n.packets[n.ready].Data, n.held[n.ready] = n.slots[next.slot][:next.size], next.slot
			n.packets[n.ready].Addr = n.servers[n.bound[next.slot]]
		}
		taken, err := n.queue.Send(n.packets[:n.ready])
		n.free = append(n.free, n.held[:taken]...)
		copy(n.packets[:], n.packets[taken:n.ready])
		copy(n.held[:], n.held[taken:n.ready])
		n.ready -= taken
		n.sent += uint64(taken)
		if taken < burst || err != nil {
			return err
		}
	}
}
