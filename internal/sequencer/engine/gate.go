package engine

import (
	"iter"
	"sync/atomic"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/wire"
)

// Key is a client's secret, ready for use.
type Key struct {
	Secret []byte
	mac    *mac.Key
}

// NewKey prepares a secret, which is empty for a client without a key.
func NewKey(secret []byte) *Key { return &Key{Secret: secret, mac: mac.NewKey(secret)} }

// String keeps the secret out of logs.
func (*Key) String() string { return "[key]" }

// Keyring holds each admitted client's keys: the current one, and the one before it while a
// rotation lasts. It is immutable once shared.
type Keyring [wire.MaxClient + 1]struct{ Current, Previous *Key }

// Gate turns away the datagrams that no admitted client sealed. It needs no session state, so
// each worker has its own and the ordering thread never sees a stranger's datagram.
type Gate struct {
	keys   *atomic.Pointer[Keyring]
	signer *mac.Signer
	drops  [DropReasons]atomic.Uint64

	claimed [mac.Lanes]*mac.Key
	sealed  [mac.Lanes][]byte
}

// NewGate returns a Gate that follows changes to keys.
func NewGate(keys *atomic.Pointer[Keyring]) *Gate {
	return &Gate{keys: keys, signer: mac.NewSigner()}
}

// Passed yields each packet that a client sealed, with the key, and counts the others. It checks
// a few at a time, so that they are still in the nearest cache when they are yielded.
func (g *Gate) Passed(packets []dataplane.Packet) iter.Seq2[*dataplane.Packet, *Key] {
	return func(yield func(*dataplane.Packet, *Key) bool) {
		for from := 0; from < len(packets); from += mac.Lanes {
			for i, key := range g.check(packets[from:min(from+mac.Lanes, len(packets))]) {
				if key != nil && !yield(&packets[from+i], key) {
					return
				}
			}
		}
	}
}

// check returns the key that sealed each packet, or nil.
func (g *Gate) check(packets []dataplane.Packet) (keys [mac.Lanes]*Key) {
	var previous [mac.Lanes]*Key
	keyring := g.keys.Load()
	for i := range packets {
		g.claimed[i], g.sealed[i] = nil, packets[i].Data
		if keys[i], previous[i] = g.keysOf(keyring, packets[i].Data); keys[i] != nil {
			g.claimed[i] = keys[i].mac
		}
	}
	valid := g.signer.VerifyMany(g.claimed[:len(packets)], g.sealed[:len(packets)])
	for i := range packets {
		if keys[i] == nil || valid>>i&1 != 0 {
			continue
		}
		if keys[i] = previous[i]; keys[i] == nil || !g.signer.Verify(keys[i].mac, packets[i].Data) {
			keys[i] = nil
			g.drops[DropMAC].Add(1)
		}
	}
	return keys
}

// keysOf returns the keys of the client that a datagram names, or counts it and returns none.
func (g *Gate) keysOf(keyring *Keyring, datagram []byte) (current, previous *Key) {
	header, _, ok := wire.Split(datagram)
	reason := DropUnknownClient
	switch {
	case len(datagram) < wire.MinDatagram:
		reason = DropShort
	case !wire.HasMagic(datagram):
		reason = DropMagic
	case !ok:
		reason = DropMalformed
	case header.Client <= wire.MaxClient && keyring[header.Client].Current != nil:
		return keyring[header.Client].Current, keyring[header.Client].Previous
	}
	g.drops[reason].Add(1)
	return nil, nil
}

// Drops returns how many datagrams were turned away for a reason. Any goroutine may call it.
func (g *Gate) Drops(reason Drop) uint64 { return g.drops[reason].Load() }
