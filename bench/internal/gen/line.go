package gen

import (
	"math"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/wire"
)

const (
	lineSlots = 1 << 14
	// lineReserve is the room that new events leave for heartbeats and retransmissions.
	lineReserve = 2 * wire.MaxClient
	burst       = 64
)

// transit is a datagram on its way.
type transit struct {
	due    int64
	serial uint32 // keeps the order of those due together
	slot   uint16
	size   uint16
}

func (t transit) before(other transit) bool {
	return t.due < other.due || t.due == other.due && int32(t.serial-other.serial) < 0
}

// line is the simulated network: it holds each datagram until it is due, then sends it.
type line struct {
	queue   dataplane.Queue
	servers []dataplane.Addr
	slots   [][wire.MaxDatagram]byte
	bound   [lineSlots]uint8 // by slot: the server that it goes to
	free    []uint16
	waiting []transit // a binary heap; container/heap would allocate for each datagram
	serial  uint32

	// Datagrams that are due, and that the queue has not yet taken.
	packets [burst]dataplane.Packet
	held    [burst]uint16
	ready   int

	sent, dropped uint64
}

func newLine(queue dataplane.Queue, servers []dataplane.Addr) *line {
	l := &line{queue: queue, servers: servers, slots: make([][wire.MaxDatagram]byte, lineSlots), waiting: make([]transit, 0, lineSlots)}
	for slot := range uint16(lineSlots) {
		l.free = append(l.free, slot)
	}
	return l
}

func (l *line) crowded() bool { return len(l.free) < lineReserve }

// nextDue returns when release next has work.
func (l *line) nextDue() int64 {
	switch {
	case l.ready > 0:
		return math.MinInt64
	case len(l.waiting) > 0:
		return l.waiting[0].due
	}
	return math.MaxInt64
}

// put copies a datagram in. A full line loses it, as a switch would, and the protocol repairs that.
func (l *line) put(server int, datagram []byte, due int64) {
	if len(l.free) == 0 {
		l.dropped++
		return
	}
	slot := l.free[len(l.free)-1]
	l.free = l.free[:len(l.free)-1]
	l.bound[slot] = uint8(server)
	l.serial++
	added := transit{due: due, serial: l.serial, slot: slot, size: uint16(copy(l.slots[slot][:], datagram))}

	i := len(l.waiting)
	l.waiting = l.waiting[:i+1]
	for ; i > 0 && added.before(l.waiting[(i-1)/2]); i = (i - 1) / 2 {
		l.waiting[i] = l.waiting[(i-1)/2]
	}
	l.waiting[i] = added
}

func (l *line) takeFirst() transit {
	heap := l.waiting[:len(l.waiting)-1]
	first, last := l.waiting[0], l.waiting[len(heap)]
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
	l.waiting[i] = last
	l.waiting = heap
	return first
}

// release sends what is due by a time, in order, for as long as the queue takes it.
func (l *line) release(until int64) error {
	for {
		for ; l.ready < burst && len(l.waiting) > 0 && l.waiting[0].due <= until; l.ready++ {
			next := l.takeFirst()
			l.packets[l.ready].Data, l.held[l.ready] = l.slots[next.slot][:next.size], next.slot
			l.packets[l.ready].Addr = l.servers[l.bound[next.slot]]
		}
		taken, err := l.queue.Send(l.packets[:l.ready])
		l.free = append(l.free, l.held[:taken]...)
		copy(l.packets[:], l.packets[taken:l.ready])
		copy(l.held[:], l.held[taken:l.ready])
		l.ready -= taken
		l.sent += uint64(taken)
		if taken < burst || err != nil {
			return err
		}
	}
}
