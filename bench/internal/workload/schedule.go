package workload

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
)

// Event is one event of the load.
type Event struct {
	Index  uint64 // its place in the true order, from 0
	Time   int64  // when it truly happens; no two are equal
	Client uint16
}

// Schedule yields the events in their true order. It does not depend on how fast they are taken.
type Schedule struct {
	config     Config
	random     *rand.Rand
	start      int64
	index      uint64
	last       int64    // nanoseconds from the start to the last event
	answerers  []uint16 // of the current announcement, in order
	answeredAt []int64
}

// Schedule returns the load that begins at a true time.
func (c Config) Schedule(start int64) *Schedule {
	s := &Schedule{config: c, random: c.Random(scheduleStream, 0), start: start, last: -1}
	if c.Load == Burst {
		s.answeredAt = make([]int64, c.Clients)
		for client := range c.Clients {
			s.answerers = append(s.answerers, uint16(client+1))
		}
	}
	return s
}

// Next returns the next event, or false once the load has ended.
func (s *Schedule) Next() (Event, bool) {
	if s.index == s.config.Events {
		return Event{}, false
	}
	elapsed, client := s.draw()
	s.last = max(elapsed, s.last+1)
	if s.last >= int64(s.config.Duration) {
		s.index = s.config.Events
		return Event{}, false
	}
	s.index++
	return Event{Index: s.index - 1, Time: s.start + s.last, Client: client}, true
}

func (s *Schedule) draw() (elapsed int64, client uint16) {
	gap, clients := int64(s.config.Gap), uint64(s.config.Clients)
	switch s.config.Load {
	case Poisson:
		return s.last + int64(s.random.ExpFloat64()*float64(gap)+0.5), uint16(s.random.Uint64N(clients) + 1)
	case Burst:
		turn := s.index % clients
		if turn == 0 {
			s.announce(int64(s.index) * gap)
		}
		return s.answeredAt[turn], s.answerers[turn]
	default:
		return int64(s.index) * gap, uint16(s.index%clients + 1)
	}
}

func (s *Schedule) announce(at int64) {
	for i := range s.answerers {
		j := s.random.IntN(i + 1)
		s.answerers[i], s.answerers[j] = s.answerers[j], s.answerers[i]
		s.answeredAt[i] = at + s.random.Int64N(int64(s.config.Spread)+1)
	}
	slices.Sort(s.answeredAt)
}

// MinPayload holds an event's index, its true time, and eight bytes that check them.
const MinPayload = 24

const checkAt = 16

// PutPayload fills a payload. The bytes after index and true time depend on those and on the
// event's client, number and timestamp, so a reader of the feed can tell if any was changed.
func PutPayload(payload []byte, event Event, number uint64, timestamp int64) {
	binary.BigEndian.PutUint64(payload, event.Index)
	binary.BigEndian.PutUint64(payload[8:], uint64(event.Time))
	word, rest := digest(event, number, timestamp, len(payload)), payload[checkAt:]
	for ; len(rest) >= 8; word, rest = word*golden+1, rest[8:] {
		binary.LittleEndian.PutUint64(rest, word)
	}
	for i := range rest {
		rest[i] = byte(word >> (8 * i))
	}
}

// ParsePayload returns the event that PutPayload wrote, and whether all of it is intact.
func ParsePayload(payload []byte, client uint16, number uint64, timestamp int64) (event Event, intact bool) {
	if len(payload) < MinPayload {
		return Event{}, false
	}
	event = Event{Index: binary.BigEndian.Uint64(payload), Time: int64(binary.BigEndian.Uint64(payload[8:])), Client: client}
	var difference uint64
	word, rest := digest(event, number, timestamp, len(payload)), payload[checkAt:]
	for ; len(rest) >= 8; word, rest = word*golden+1, rest[8:] {
		difference |= binary.LittleEndian.Uint64(rest) ^ word
	}
	for i := range rest {
		difference |= uint64(rest[i] ^ byte(word>>(8*i)))
	}
	return event, difference == 0
}

func digest(event Event, number uint64, timestamp int64, size int) uint64 {
	sum := mix(event.Index ^ uint64(event.Client)<<48 ^ uint64(size)<<32)
	sum = mix(sum ^ uint64(event.Time))
	return mix(mix(sum^number) ^ uint64(timestamp))
}

// golden is 2^64 over the golden ratio: odd, so multiplying by it loses nothing.
const golden = 0x9e3779b97f4a7c15

// mix scatters bits, one to one.
func mix(x uint64) uint64 {
	x = (x + 1) * golden
	return x ^ x>>32
}
