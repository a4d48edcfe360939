package feed

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/internal/protocol/mold"
)

func TestReceiverSurvivesLossDuplicationAndReordering(t *testing.T) {
	var overflows, skipped uint64
	for seed := range uint64(200) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			n := newNetwork(seed, 1000, [][]uint64{{1}, {0, 1}, {800, 0, 1}}[seed%3]...)
			n.loss, n.jitter = n.random.Float64()*0.4, 1<<n.random.IntN(24)
			for range 1 + seed%2 {
				n.publish(1 + n.random.Uint64N(2)*500)
			}
			stats := n.mustDeliverAll(t, ReceiverConfig{
				From: 1 + n.random.Uint64N(2)*n.random.Uint64N(900), GapDelay: int64(seed%2) * ms, MaxHeld: 1 << n.random.IntN(9),
			})
			overflows, skipped = overflows+stats.Overflows, skipped+stats.Skipped
		})
	}
	if overflows == 0 || skipped == 0 {
		t.Errorf("the seeds met %d overflows and %d events before a join; both must occur", overflows, skipped)
	}
}

func TestFeedBFillsGapsWithoutRequests(t *testing.T) {
	for _, servers := range [][]uint64{nil, {1}} {
		n := newNetwork(1, 2000, servers...)
		n.jitter = ms / 2
		n.publish(1)
		n.loss = 0.3
		n.publish(1)
		if stats := n.mustDeliverAll(t, ReceiverConfig{From: 1, GapDelay: ms}); stats.Requests > 0 || stats.Duplicates == 0 {
			t.Errorf("%+v", stats)
		}
	}
}

func TestCatchingUpOverlapsRequests(t *testing.T) {
	n := newNetwork(1, 20000, 1)
	n.send(0, fromFeed, mold.AppendEndOfSession(nil, sessionA, n.log.next()))
	requests, packets := n.mustDeliverAll(t, ReceiverConfig{From: 1}).Requests, len(n.log.blocks)/mold.MaxBlocks
	if roundTrips := int(n.now / (ms / 10)); roundTrips > packets/4 || int(requests) > 2*packets {
		t.Errorf("%d packets took %d requests and %d round trips", packets, requests, roundTrips)
	}
}

func TestLiveJoinStartsAtAWholeBatch(t *testing.T) {
	for first := uint64(100); first < 140; first++ {
		n := newNetwork(1, 300)
		n.publish(first)
		if left, err := n.drive(t, NewReceiver(ReceiverConfig{}), first); !errors.Is(err, io.EOF) || len(left) > 0 {
			t.Fatalf("from %d: %v with %d deliveries left", first, err, len(left))
		}
	}
}

func TestUnfillableGapIsAnError(t *testing.T) {
	for want, servers := range map[string][]uint64{
		"no re-request server is set":      nil,
		"no re-request server sent them":   {0, 50},
		"the oldest message on offer is 7": {50, 7},
	} {
		n := newNetwork(1, 200, servers...)
		n.publish(100)
		r := NewReceiver(ReceiverConfig{From: 1, Servers: len(servers)})
		left, err := n.drive(t, r, 1)
		if !errors.Is(err, ErrGap) || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "messages 1 to ") {
			t.Errorf("got %v, want %q", err, want)
		}
		if _, again := r.Next(); len(left) != len(n.log.deliveries) || !errors.Is(again, ErrGap) {
			t.Errorf("%s: the receiver went past the gap", want)
		}
	}
}

func TestSlowCallerDoesNotTimeOut(t *testing.T) {
	r := NewReceiver(ReceiverConfig{From: 1, Servers: 1})
	r.Packet(mold.AppendHeartbeat(nil, sessionA, 2))
	r.Poll(0)
	if requests := r.Poll(3600_000 * ms); len(requests) != 1 {
		t.Errorf("after an hour away: %v", requests)
	}
}

func packetOf(session mold.Session, first uint64, events ...Event) []byte {
	packet := mold.AppendHeader(nil, mold.Header{Session: session, First: first, Count: uint16(len(events))})
	for i := range events {
		packet = AppendEvent(packet, &events[i])
	}
	return packet
}

// drain describes what Next gives until it has nothing or fails.
func drain(r *Receiver) (got string, err error) {
	for {
		d, err := r.Next()
		if d == nil {
			return got, err
		}
		got += fmt.Sprintf("%s:%d-%d ", d.Session, d.First, d.Next-1)
	}
}

func TestSessionsNeverMix(t *testing.T) {
	whole := Event{Flags: First | Last}
	r := NewReceiver(ReceiverConfig{})
	r.Packet(packetOf(sessionA, 1, whole, Event{Flags: First}))
	r.Packet(packetOf(sessionB, 3, whole))
	if got, err := drainFor(r, 0, 1000*ms, nil); got != "SESSION001:1-1 " || !errors.Is(err, ErrNewSession) || !strings.Contains(err.Error(), "from 2 on") {
		t.Fatalf("got %q, %v", got, err)
	}
	r.Packet(packetOf(sessionA, 3, Event{Flags: Last}))
	r.Packet(mold.AppendEndOfSession(nil, sessionA, 4))
	r.Packet(packetOf(sessionB, 1, whole, whole))
	if got, err := drain(r); got != "SESSION002:1-1 SESSION002:2-2 SESSION002:3-3 " || err != nil || r.Stats().Stray != 2 {
		t.Fatalf("got %q, %v, %+v", got, err, r.Stats())
	}
}

func TestResumingInAReplacedSessionIsReported(t *testing.T) {
	r := NewReceiver(ReceiverConfig{Session: sessionA, From: 2})
	r.Packet(packetOf(sessionB, 2, Event{Flags: First | Last}))
	if got, err := drainFor(r, 0, 1000*ms, nil); got != "" || !errors.Is(err, ErrNewSession) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestBrokenBatchesAreNotDelivered(t *testing.T) {
	raw := func(message string) []byte {
		return mold.AppendBlock(mold.AppendHeader(nil, mold.Header{Session: sessionA, First: 2, Count: 1}), []byte(message))
	}
	oversized := [][]byte{}
	for number := range uint64(MaxBatch) {
		oversized = append(oversized, packetOf(sessionA, 2+number, Event{}))
	}
	for want, packets := range map[string][][]byte{
		"starts before":       {packetOf(sessionA, 2, Event{Flags: First | Last})},
		"has no first event":  {packetOf(sessionA, 2, Event{Flags: Last, Rank: 1})},
		"ends inside a batch": {mold.AppendEndOfSession(nil, sessionA, 2)},
		"stands inside":       {raw("M123456789012")},
		"46 bytes":            {raw("Eshort")},
		"more than 4096":      oversized,
	} {
		r := NewReceiver(ReceiverConfig{})
		r.Packet(packetOf(sessionA, 1, Event{Flags: First}))
		for _, packet := range packets {
			r.Packet(packet)
		}
		if got, err := drain(r); got != "" || !errors.Is(err, ErrCorrupt) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

// hotPath returns a function that takes 64 events from encoding to delivery.
func hotPath(t testing.TB) func() {
	r, history := NewReceiver(ReceiverConfig{}), NewHistory(0, 1)
	e, buffer := Event{Flags: First | Last, Payload: make([]byte, 32)}, make([]byte, mold.MaxPacket)
	var blocks []byte
	var packer Packer
	return func() {
		blocks = blocks[:0]
		for range 64 {
			blocks = AppendEvent(blocks, &e)
		}
		packer.Reset(sessionA, history.Next(), blocks)
		history.Append(history.Next(), 64, blocks)
		for packer.More() {
			r.Packet(buffer[:packer.Next(buffer)])
		}
		for range 64 {
			if d, err := r.Next(); d == nil {
				t.Fatal("no delivery: ", err)
			}
		}
	}
}

func TestHotPathAllocatesNothing(t *testing.T) {
	if allocations := testing.AllocsPerRun(100, hotPath(t)); allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func BenchmarkEncodeToDelivery(b *testing.B) {
	step := hotPath(b)
	for b.Loop() {
		step()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*64), "ns/event")
}

// FuzzReceiver reads its input as a run of datagrams, each after its length.
func FuzzReceiver(f *testing.F) {
	seed := mold.AppendBlock(nil, packetOf(sessionA, 2, Event{Flags: Last}))
	seed = mold.AppendBlock(seed, packetOf(sessionA, 1, Event{Flags: First}))
	f.Add(mold.AppendBlock(seed, mold.AppendHeartbeat(nil, sessionB, 9)))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := NewReceiver(ReceiverConfig{From: 1, Servers: 2, MaxHeld: 3})
		var last Delivery
		for packet, rest, ok := mold.NextBlock(data); ok; packet, rest, ok = mold.NextBlock(rest) {
			if server := len(rest) % 3; server < 2 {
				r.Reply(server, packet)
			} else {
				r.Packet(packet)
			}
			for d, _ := r.Next(); d != nil; d, _ = r.Next() {
				if last.Session.After(d.Session) || d.Session == last.Session && d.First < last.Next {
					t.Fatalf("%+v came after %+v", d, last)
				}
				if slices.IndexFunc(d.Events, func(e Event) bool { return e.Flags&Last != 0 }) != len(d.Events)-1 ||
					len(d.Events) > 0 && d.Events[0].Flags&First == 0 {
					t.Fatalf("not one whole batch: %+v", d)
				}
				last = *d
			}
			r.Poll(int64(len(data)-len(rest)) * ms)
		}
	})
}
