package sender

import (
	"math/bits"

	"example.com/tommy/internal/protocol/fifo"
	"example.com/tommy/internal/protocol/wire"
)

// maxBuffer bounds the memory that a sequencer can make a sender reserve.
const maxBuffer = 64 << 20

// store keeps the events that are not done, as wire records, by number.
type store struct {
	records   fifo.Queue
	positions []uint32 // a ring indexed by number
	size      int
	charged   int // what the events take of the sequencer's buffer
}

func newStore(size int) store {
	size = max(size, wire.MaxPayload+wire.EventCharge)
	return store{
		records:   fifo.New(size, wire.RecordHeader+wire.MaxPayload),
		positions: make([]uint32, 1<<bits.Len(uint(size/wire.EventCharge-1))),
		size:      size,
	}
}

func (s *store) position(number uint64) *uint32 {
	return &s.positions[number&uint64(len(s.positions)-1)]
}

func (s *store) put(number uint64, timestamp int64, payload []byte) {
	position, record := s.records.Push(wire.RecordHeader + len(payload))
	wire.PutRecord(record, timestamp, payload)
	*s.position(number) = position
	s.charged += wire.EventCharge + len(payload)
}

func (s *store) get(number uint64) (timestamp int64, record []byte) {
	record = s.records.At(*s.position(number))
	timestamp, payload, _ := wire.NextRecord(record)
	return timestamp, record[:wire.RecordHeader+len(payload)]
}

// pop forgets the oldest event. Its payload is valid until the next put.
func (s *store) pop() (payload []byte) {
	_, payload, _ = wire.NextRecord(s.records.Front())
	s.records.Pop(wire.RecordHeader + len(payload))
	s.charged -= wire.EventCharge + len(payload)
	return payload
}
