package engine

import (
	"sync/atomic"

	"example.com/tommy/internal/mac"
	"example.com/tommy/internal/wire"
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
}

// NewGate returns a Gate that follows changes to keys.
func NewGate(keys *atomic.Pointer[Keyring]) *Gate {
	return &Gate{keys: keys, signer: mac.NewSigner()}
}

// Check returns the key that sealed a datagram, or counts the datagram and returns nil.
func (g *Gate) Check(datagram []byte) *Key {
	header, _, ok := wire.Split(datagram)
	switch {
	case len(datagram) < wire.MinDatagram:
		return g.drop(DropShort)
	case !wire.HasMagic(datagram):
		return g.drop(DropMagic)
	case !ok:
		return g.drop(DropMalformed)
	case header.Client > wire.MaxClient:
		return g.drop(DropUnknownClient)
	}
	keys := &g.keys.Load()[header.Client]
	switch {
	case keys.Current == nil:
		return g.drop(DropUnknownClient)
	case g.signer.Verify(keys.Current.mac, datagram):
		return keys.Current
	case keys.Previous != nil && g.signer.Verify(keys.Previous.mac, datagram):
		return keys.Previous
	}
	return g.drop(DropMAC)
}

// Drops returns how many datagrams were turned away for a reason. Any goroutine may call it.
func (g *Gate) Drops(reason Drop) uint64 { return g.drops[reason].Load() }

func (g *Gate) drop(reason Drop) *Key {
	g.drops[reason].Add(1)
	return nil
}
