package engine_test

import (
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
)

func TestGateJudgesEachDatagramOfABurstByItself(t *testing.T) {
	keyring, shared := new(engine.Keyring), new(atomic.Pointer[engine.Keyring])
	keyring[1].Current, keyring[2].Current, keyring[2].Previous = engine.NewKey([]byte("a")), engine.NewKey([]byte("b")), engine.NewKey([]byte("c"))
	shared.Store(keyring)
	sealed := func(client uint16, secret string) []byte {
		return mac.NewSigner().Seal(mac.NewKey([]byte(secret)), wire.AppendAck(nil, client, 1, new(wire.Ack)))
	}
	kinds := []struct {
		data []byte
		key  *engine.Key
		drop engine.Drop
	}{
		{data: sealed(1, "a"), key: keyring[1].Current},
		{data: sealed(2, "b"), key: keyring[2].Current},
		{data: sealed(2, "c"), key: keyring[2].Previous},
		{data: sealed(1, "c"), drop: engine.DropMAC},
		{data: sealed(2, "a"), drop: engine.DropMAC},
		{data: sealed(3, "a"), drop: engine.DropUnknownClient},
		{data: sealed(1, "a")[:3], drop: engine.DropShort},
	}
	gate, random := engine.NewGate(shared), rand.New(rand.NewPCG(1, 1))
	var drops [engine.DropReasons]uint64
	for size := range 70 {
		packets, want := make([]dataplane.Packet, size), map[*dataplane.Packet]*engine.Key{}
		for i := range packets {
			kind := kinds[random.IntN(len(kinds))]
			if packets[i].Data = kind.data; kind.key == nil {
				drops[kind.drop]++
			} else {
				want[&packets[i]] = kind.key
			}
		}
		if !maps.Equal(maps.Collect(gate.Passed(packets)), want) {
			t.Fatalf("a burst of %d got the wrong keys", size)
		}
	}
	for reason, want := range drops {
		if got := gate.Drops(engine.Drop(reason)); got != want {
			t.Errorf("%v: %d drops, want %d", engine.Drop(reason), got, want)
		}
	}
}
