package workload

import "encoding/binary"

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
