package feed

import (
	"testing"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

func TestTCPFillsAGapBehindAFullQueue(t *testing.T) {
	session := mold.Session([]byte("SESSION001"))
	blocks := func(first, end uint64) (blocks []byte) {
		for number := first; number < end; number++ {
			blocks = AppendEvent(blocks, &Event{Flags: First | Last, Rank: number - 1, Number: number})
		}
		return blocks
	}
	r := NewReceiver(ReceiverConfig{From: 1, Servers: 1, TCP: true, MaxHeld: 4})
	next := uint64(1)
	take := func(first, end, want uint64) {
		t.Helper()
		if !r.Take(Run{Session: session, First: first, Next: end, Blocks: blocks(first, end)}) {
			t.Fatalf("the run from %d was refused", first)
		}
		d, err := r.Next()
		for ; d != nil && d.Events[0].Number == next; d, err = r.Next() {
			next++
		}
		if d != nil || err != nil || next != want {
			t.Fatalf("at message %d, not %d: %+v, %v", next, want, d, err)
		}
	}
	for number := uint64(10_000); number < 10_004; number++ {
		r.Packet(append(mold.AppendHeader(nil, mold.Header{Session: session, First: number, Count: 1}), blocks(number, number+1)...))
	}
	if r.Take(Run{Session: session, First: 2, Next: 2}) || r.Take(Run{Session: mold.Session([]byte("SESSION002")), First: 1, Next: 1}) {
		t.Error("took a run that does not continue the stream")
	}
	take(1, 100, 100)
	if requests := r.Poll(0); len(requests) > 0 || !r.NeedsTCP(0) || r.Deadline() != tcpPatience {
		t.Errorf("while TCP delivers: requests %v, deadline %v", requests, time.Duration(r.Deadline()))
	}
	if requests := r.Poll(tcpPatience); len(requests) == 0 || requests[0].Header.First != 100 {
		t.Errorf("once TCP has stalled: requests %v", requests)
	}
	take(99, 10_001, 10_003) // the last packet made room for the first run
	take(10_001, 10_004, 10_004)
	if r.Poll(tcpPatience); r.NeedsTCP(tcpPatience) || !r.NeedsTCP(feedSilence) {
		t.Error("after catching up, only a silent feed needs TCP")
	}
}
