// Package mac seals datagrams with HMAC-SHA-256 cut to 128 bits.
//
// On amd64 the hashing is hand-written assembly: one message with the SHA extensions, or 16 with
// AVX-512. Other processors, and builds with the purego tag, use crypto/sha256.
//
// A Key is immutable and may be shared. A Signer is scratch space for one goroutine.
package mac

import (
	"crypto/sha256"
	"encoding"
	"encoding/binary"
	"hash"
)

// Size is the length of the tag that ends each datagram.
const Size = 16

// Key holds the hash states after HMAC's two padded key blocks. Unlike crypto/hmac, that
// lets every worker use every client's key with no state for each pair of them.
type Key struct {
	words        [2][8]uint32 // the same two states, as the SHA extensions take them
	inner, outer []byte
}

// NewKey prepares a secret. The empty secret is the key of a client that has none: its
// tag proves nothing about the sender but still serves as a checksum.
func NewKey(secret []byte) *Key {
	if len(secret) > sha256.BlockSize {
		sum := sha256.Sum256(secret)
		secret = sum[:]
	}
	key := &Key{inner: stateAfterPad(secret, 0x36), outer: stateAfterPad(secret, 0x5c)}
	for i, state := range [][]byte{key.inner, key.outer} {
		// A marshalled state is four bytes of magic, then the words A to H.
		for lane, word := range [8]int{5, 4, 1, 0, 7, 6, 3, 2} {
			key.words[i][lane] = binary.BigEndian.Uint32(state[4+4*word:])
		}
	}
	return key
}

// String keeps key material out of logs.
func (*Key) String() string { return "[key]" }

func stateAfterPad(secret []byte, pad byte) []byte {
	var block [sha256.BlockSize]byte
	copy(block[:], secret)
	for i := range block {
		block[i] ^= pad
	}
	digest := sha256.New()
	digest.Write(block[:])
	state, err := digest.(encoding.BinaryMarshaler).MarshalBinary()
	if err != nil {
		panic(err) // crypto/sha256 documents that its state marshals
	}
	return state
}

// Signer computes tags without allocating.
type Signer struct {
	digest  hash.Hash
	restore encoding.BinaryUnmarshaler
	sum     [sha256.Size]byte
	last    [2 * sha256.BlockSize]byte
	lanes   lanes
}

// NewSigner returns a Signer for use with any Key.
func NewSigner() *Signer {
	digest := sha256.New()
	return &Signer{digest: digest, restore: digest.(encoding.BinaryUnmarshaler)}
}

// Seal appends the tag of message to it.
func (s *Signer) Seal(key *Key, message []byte) []byte {
	return append(message, s.tag(key, message)...)
}

// Verify reports whether sealed ends in the tag of what precedes it.
func (s *Signer) Verify(key *Key, sealed []byte) bool {
	end := len(sealed) - Size
	if end < 0 {
		return false
	}
	// No branch depends on where the tags differ.
	want, got, order := s.tag(key, sealed[:end]), sealed[end:], binary.LittleEndian
	return (order.Uint64(want)^order.Uint64(got))|(order.Uint64(want[8:])^order.Uint64(got[8:])) == 0
}

func (s *Signer) tag(key *Key, message []byte) []byte {
	if !hasSHA {
		return s.hashFrom(key.outer, s.hashFrom(key.inner, message))[:Size]
	}
	// For a short datagram, crypto/sha256's bookkeeping costs as much as the hashing.
	whole := len(message) &^ (sha256.BlockSize - 1)
	clear(s.last[:])
	rest := copy(s.last[:], message[whole:])
	s.last[rest] = 0x80
	end := (rest + 8 + sha256.BlockSize) &^ (sha256.BlockSize - 1)
	binary.BigEndian.PutUint64(s.last[end-8:], 8*uint64(sha256.BlockSize+len(message)))
	tagBlocks(&key.words, message[:whole], s.last[:end], (*[Size]byte)(s.sum[:]))
	return s.sum[:Size]
}

func (s *Signer) hashFrom(state, data []byte) []byte {
	if err := s.restore.UnmarshalBinary(state); err != nil {
		panic(err) // the state came from MarshalBinary
	}
	s.digest.Write(data)
	return s.digest.Sum(s.sum[:0])
}
