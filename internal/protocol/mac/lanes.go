package mac

import (
	"crypto/sha256"
	"encoding/binary"
)

// Lanes is how many datagrams VerifyMany takes.
const Lanes = 16

// lanesCost is about how many blocks the SHA extensions hash while the vector code does one in each lane.
const lanesCost = 6

// lanes is what tagLanes works on. Each row holds one value for each message.
//
//nolint:unused // by the assembly
type lanes struct {
	inner, outer [8][Lanes]uint32 // hash states; the tags end up in the outer's first four words
	lengths      [Lanes]int32
	keys         [Lanes]*Key
	messages     [Lanes]*byte
	left         [Lanes]int8 // scratch
}

// An unused lane reads no byte, but a processor is slow to find that out at an unmapped address.
var (
	unusedKey     Key
	unusedMessage [1]byte
)

// VerifyMany is Verify for up to Lanes datagrams, each under its own key. Bit i of the result is
// set if datagram i passes. One whose key is nil does not.
func (s *Signer) VerifyMany(keys []*Key, sealed [][]byte) (valid uint16) {
	if !hasAVX512 || len(keys) <= lanesCost || !s.lanes.load(keys, sealed) {
		for i, key := range keys {
			if key != nil && s.Verify(key, sealed[i]) {
				valid |= 1 << i
			}
		}
		return valid
	}
	l := &s.lanes
	tagLanes(l)
	for i, datagram := range sealed[:len(keys)] {
		if l.keys[i] == &unusedKey {
			continue
		}
		tag, difference := (*[Size]byte)(datagram[len(datagram)-Size:]), uint32(0)
		for word := range Size / 4 {
			difference |= l.outer[word][i] ^ binary.BigEndian.Uint32(tag[4*word:])
		}
		if difference == 0 {
			valid |= 1 << i
		}
	}
	return valid
}

// load reports whether the datagrams fill the lanes well enough: all take as long as the longest.
func (l *lanes) load(keys []*Key, sealed [][]byte) bool {
	longest, total := 0, 0
	for i := range Lanes {
		if i >= len(keys) || keys[i] == nil || len(sealed[i]) < Size {
			l.keys[i], l.messages[i], l.lengths[i] = &unusedKey, &unusedMessage[0], 0
			continue
		}
		length := len(sealed[i]) - Size
		l.keys[i], l.messages[i], l.lengths[i] = keys[i], &sealed[i][0], int32(length)
		blocks := (length+8)/sha256.BlockSize + 2 // with the padding, and the outer hash
		longest, total = max(longest, blocks), total+blocks
	}
	return total > lanesCost*longest
}
