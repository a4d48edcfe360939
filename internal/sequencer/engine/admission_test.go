package engine_test

import (
	"bytes"
	"slices"
	"testing"

	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
)

const strangerPort = 999

// busyRig has a client with an earlier login behind it, and events in both.
func busyRig(t *testing.T) (r *rig, captured [][]byte, current *gateway) {
	r = newRig(t)
	earlier := r.join(1)
	earlier.send("a")
	r.until("acknowledgement", func() bool { return earlier.Done() == 1 })
	earlier.Logout()
	r.run(ms)
	current = r.join(1)
	current.send("b")
	r.run(30 * ms)
	captured = slices.Concat(earlier.sent, current.sent)
	r.step() // so that none of them is still on its way
	return r, captured, current
}

// inject delivers one datagram, and returns the replies and how often it was counted as dropped.
func (r *rig) inject(port uint16, datagram []byte) (replies []packet, drops uint64) {
	count := func() (total uint64) {
		for reason, drops := range r.stats().Drops {
			total += drops + r.gate.Drops(engine.Drop(reason))
		}
		return total
	}
	before, queued := count(), len(r.down)
	r.deliver(packet{port, datagram})
	return r.down[queued:], count() - before
}

func (r *rig) wantUndisturbed(g *gateway) {
	r.t.Helper()
	notices := len(r.notices)
	r.run(30 * ms)
	g.send("c")
	r.until("acknowledgement", func() bool { return g.Done() == 3 })
	r.wantFeed("abc")
	if len(r.notices) != notices || g.Stats().Logins != 1 || len(g.rejected) > 0 {
		r.t.Fatalf("notices %+v; %+v", r.notices[notices:], g.Stats())
	}
}

func TestAlteredAndForgedDatagramsAreCountedAndGetNoReply(t *testing.T) {
	r, captured, current := busyRig(t)
	for _, datagram := range captured {
		attempts := [][]byte{
			datagram[:len(datagram)-1],
			mac.NewSigner().Seal(mac.NewKey(secret(2)), bytes.Clone(datagram[:len(datagram)-mac.Size])),
			mac.NewSigner().Seal(mac.NewKey(nil), bytes.Clone(datagram[:len(datagram)-mac.Size])),
		}
		for i := 0; i < len(datagram); i += 3 {
			attempts = append(attempts, bytes.Clone(datagram))
			attempts[len(attempts)-1][i] ^= 2
		}
		for _, attempt := range attempts {
			if replies, drops := r.inject(current.port, attempt); len(replies) > 0 || drops != 1 {
				t.Fatalf("%x: %d replies, counted %d times", attempt, len(replies), drops)
			}
		}
	}
	r.wantUndisturbed(current)
}

func TestReplayedDatagramsChangeNothingAndAreNotAmplified(t *testing.T) {
	r, captured, current := busyRig(t)
	for _, port := range []uint16{strangerPort, 0, current.port} {
		for _, datagram := range captured {
			header, _, _ := wire.Split(datagram)
			replies, drops := r.inject(port, datagram)
			// A Hello leaves no trace, so its replay cannot be told from a retry.
			if drops != 1 && header.Type != wire.TypeHello || len(replies) > 1 {
				t.Fatalf("type %d from port %d: counted %d times, %d replies", header.Type, port, drops, len(replies))
			}
			if len(replies) == 1 && len(replies[0].data) > len(datagram) {
				t.Fatalf("type %d: %d bytes answered with %d", header.Type, len(datagram), len(replies[0].data))
			}
		}
	}
	r.wantUndisturbed(current)
}

func TestCaptureIsWorthlessAfterARestart(t *testing.T) {
	r, captured, current := busyRig(t)
	current.frozen = true
	r.restart()
	for _, datagram := range captured {
		r.inject(current.port, datagram)
		r.run(ms)
	}
	r.wantFeed("ab")
	if state := r.stats().Clients[1].State; state != wire.Offline {
		t.Fatalf("the replay left the client %v", state)
	}
}

func TestSenderIgnoresReplayedAlteredAndReflectedDatagrams(t *testing.T) {
	r, captured, current := busyRig(t)
	for _, datagram := range slices.Concat(r.replies, captured) {
		altered := bytes.Clone(datagram)
		altered[len(altered)/2]++
		before := current.Stats().Ignored
		current.Receive(datagram, r.now)
		current.Receive(altered, r.now)
		if ignored := current.Stats().Ignored - before; ignored != 2 {
			t.Fatalf("%x: %d of 2 ignored", datagram, ignored)
		}
	}
	r.wantUndisturbed(current)
}

// A key holder that ignores its limit is told so, event by event, and holds nobody up.
func TestFloodBeyondTheRateIsRejectedWithoutDelayingOthers(t *testing.T) {
	r := newRig(t)
	r.engine.Admit(2, engine.Policy{Rate: 100})
	one, two := r.join(1), r.join(2)
	two.frozen = true
	header, _, _ := wire.Split(two.sent[len(two.sent)-1])
	record, number := make([]byte, wire.RecordHeader), uint64(0)
	for range 2000 {
		for range 10 {
			number++
			wire.PutRecord(record, two.stamp(), nil)
			flood := wire.AppendEvents(nil, 2, header.Token, wire.Events{First: number, Count: 1, Records: record})
			r.deliver(packet{two.port, mac.NewSigner().Seal(mac.NewKey(secret(2)), flood)})
		}
		one.send("a")
		r.step()
	}
	r.run(ms)
	flooded := 0
	for _, event := range r.events {
		if event.Client == 2 {
			flooded++
		}
	}
	if held := r.stats().Hold.Sum / uint64(len(r.events)); flooded > 21 || len(r.events)-flooded < 1990 || held > uint64(4*tick) {
		t.Fatalf("%d events of the flood and %d others went through, held %d ns on average", flooded, len(r.events)-flooded, held)
	}
}

// FuzzReceive plays a client that has the key and says anything.
func FuzzReceive(f *testing.F) {
	record := make([]byte, wire.RecordHeader)
	wire.PutRecord(record, 1_800_000_002_001_000_000, nil)
	f.Add(byte(wire.TypeEvents), wire.AppendEvents(nil, 0, 0, wire.Events{First: 1, Count: 1, Records: record})[wire.HeaderSize:])
	f.Add(byte(wire.TypeHeartbeat), wire.AppendHeartbeat(nil, 0, 0, wire.Heartbeat{Last: 9, Timestamp: 1 << 61})[wire.HeaderSize:])
	f.Fuzz(func(t *testing.T, kind byte, body []byte) {
		r := newRig(t, func(c *engine.Config) { c.MaxHold, c.Heartbeat, c.MaxFuture = 4*ms, ms, ms })
		one, two := r.join(1), r.join(2)
		datagram := append(bytes.Clone(two.sent[len(two.sent)-1][:wire.HeaderSize]), body...)
		datagram[5] = kind
		r.deliver(packet{two.port, mac.NewSigner().Seal(mac.NewKey(secret(2)), datagram)})
		one.send("a")
		r.run(8 * ms)
		if one.Done() != 1 || len(one.rejected) > 0 {
			t.Fatalf("another client's event is not done: %+v", one.Stats())
		}
	})
}
