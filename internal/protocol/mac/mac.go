// Package mac seals datagrams with HMAC-SHA-256 cut to 128 bits.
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
type Key struct{ inner, outer []byte }

// NewKey prepares a secret. The empty secret is the key of a client that has none: its
// tag proves nothing about the sender but still serves as a checksum.
func NewKey(secret []byte) *Key {
	if len(secret) > sha256.BlockSize {
		sum := sha256.Sum256(secret)
		secret = sum[:]
	}
	return &Key{inner: stateAfterPad(secret, 0x36), outer: stateAfterPad(secret, 0x5c)}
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
	return s.hashFrom(key.outer, s.hashFrom(key.inner, message))[:Size]
}

func (s *Signer) hashFrom(state, data []byte) []byte {
	if err := s.restore.UnmarshalBinary(state); err != nil {
		panic(err) // the state came from MarshalBinary
	}
	s.digest.Write(data)
	return s.digest.Sum(s.sum[:0])
}
