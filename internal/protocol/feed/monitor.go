package feed

import (
	"encoding/binary"
	"math/bits"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

// Reordering, duplicates and a change of leader look for a moment like a clash of two servers, or
// like numbers that go back. What tells them apart is that they pass. So a sign counts once in
// each signInterval, and is believed after several.
const (
	signInterval = int64(100 * time.Millisecond)
	signLapse    = int64(2 * time.Second) // without a sign, after which the count starts again
	clashSigns   = 5
	rewindSigns  = 10
)

// suspicion counts the signs of one fault.
type suspicion struct {
	fresh bool // a sign has come since the last poll
	signs int
	at    int64
}

func (s *suspicion) poll(now int64) (signs int) {
	if now-s.at > signLapse {
		s.signs = 0
	}
	if s.fresh && (s.signs == 0 || now-s.at >= signInterval) {
		s.signs, s.at = s.signs+1, now
	}
	s.fresh = false
	return s.signs
}

// monitor watches the order of packets on each feed by itself, since one may lag the other by any time.
type monitor struct {
	feeds [2]struct {
		high  uint64       // of the session followed
		other mold.Session // of the last packet, if that is not the one followed
	}
	clash, rewind suspicion
	intruder      mold.Session // of the last sign of a clash
	low           uint64       // of the last sign of a rewind
}

// own notes a packet of the session followed, and reports whether it is as recent as any on its feed.
func (m *monitor) own(feed int, h mold.Header) bool {
	f := &m.feeds[feed]
	if f.other != (mold.Session{}) {
		m.clash.fresh, m.intruder, f.other = true, f.other, mold.Session{}
	}
	if h.Next() < f.high {
		m.rewind.fresh, m.low = true, h.Next()
		return false
	}
	f.high, m.rewind = h.Next(), suspicion{}
	return true
}

// remembered is how many of the latest messages are compared when their numbers come again.
const remembered = 4096

// fingerprints notices a number that is used for two messages.
type fingerprints [remembered]struct{ number, print uint64 }

// add returns the first of a packet's numbers that meant something else before, or 0.
func (f *fingerprints) add(first uint64, blocks []byte) uint64 {
	for number := first; len(blocks) > 0; number++ {
		var message []byte
		message, blocks, _ = mold.NextBlock(blocks)
		known, mark := &f[number%remembered], fingerprint(message)
		if known.number == number && known.print != mark {
			return number
		}
		known.number, known.print = number, mark
	}
	return 0
}

// fingerprint is made of a message's times, which are in nanoseconds and so as good as a hash.
func fingerprint(message []byte) uint64 {
	switch size := uint64(len(message)); {
	case size >= eventSize:
		return size ^ binary.BigEndian.Uint64(message[38:]) ^ bits.RotateLeft64(binary.BigEndian.Uint64(message[22:]), 32)
	case size >= membershipSize:
		return size ^ binary.BigEndian.Uint64(message[5:])
	default:
		return size
	}
}
