package engine_test

import (
	"testing"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/deadline"
	"example.com/tommy/internal/sequencer/engine"
)

const (
	us           = ms / 1000
	testDeadline = 150 * us
)

// newDeadlineRig has three live clients, and a deadline that is shorter than asking them would take.
func newDeadlineRig(t *testing.T) (r *rig, a, b *gateway) {
	r = newRig(t, func(c *engine.Config) { c.Deadline = deadline.Policy{Fixed: testDeadline, Max: ms} })
	a, b = r.join(1), r.join(2)
	r.join(3).frozen = true
	return r, a, b
}

func (r *rig) lateOnes() (payloads string) {
	for _, event := range r.events {
		if event.Flags&feed.Late != 0 {
			payloads += string(event.Payload)
		}
	}
	return payloads
}

func (r *rig) wantLate(want string) {
	r.t.Helper()
	if got := r.lateOnes(); got != want {
		r.t.Fatalf("the late events are %q, want %q", got, want)
	}
}

func TestAFrozenClientHoldsABatchOnlyForTheDeadline(t *testing.T) {
	r, a, _ := newDeadlineRig(t)
	a.send("a")
	if took := r.awaitEvents(1); took <= testDeadline || took > testDeadline+tick {
		t.Fatalf("released after %d ns", took)
	}
	if stats := r.stats(); stats.ByDeadline != 1 || stats.Asks != 0 || r.ledger.Deadline != testDeadline {
		t.Fatalf("%d batches by the deadline, %d asks, and the ledger's deadline is %d", stats.ByDeadline, stats.Asks, r.ledger.Deadline)
	}
}

func TestLateMeansOvertakenAndNotSlow(t *testing.T) {
	r, a, b := newDeadlineRig(t)
	b.frozen = true
	r.run(ms)
	b.sendAt(b.stamp()-900*us, "s")
	r.awaitEvents(1)
	stamp := b.stamp()
	r.run(tick)
	a.send("a")
	r.awaitEvents(2)
	b.sendAt(stamp, "l")
	if took := r.awaitEvents(3); took > tick {
		t.Fatalf("the late event waited %d ns", took)
	}
	r.wantFeed("sal")
	r.wantLate("l")
}

func TestTheSequencersOwnPauseMakesNobodyLate(t *testing.T) {
	r, a, b := newDeadlineRig(t)
	stamp := b.stamp()
	r.run(tick)
	a.send("a")
	r.step()
	b.sendAt(stamp, "b")
	// It wakes much later, and does a pass before it has read all of its queue.
	r.now += 20 * ms
	r.engine.Advance(r.now)
	r.commit()
	r.awaitEvents(2)
	r.wantFeed("ba")
	r.wantLate("")
}

func TestEventsThatAPauseKeptInTheSenderAreNotLate(t *testing.T) {
	r := newRig(t, func(c *engine.Config) { c.Deadline, c.Flight = deadline.Policy{Fixed: testDeadline, Max: ms}, 8 })
	a, b := r.join(1), r.join(2)
	for range 30 { // far more than its flight
		r.now += 500 * us
		b.send("b")
	}
	r.now += us
	a.send("a")
	r.awaitEvents(31)
	r.wantLate("")
}

func TestAKnownGapIsWaitedForUpToTheCap(t *testing.T) {
	for _, repaired := range []bool{true, false} {
		r, a, b := newDeadlineRig(t)
		b.lose = func(h wire.Header) bool { return h.Type == wire.TypeEvents }
		b.send("1")
		b.lose = nil
		r.run(tick)
		a.send("a")
		r.now++
		b.send("2")
		b.frozen = true
		r.run(500 * us)
		r.wantFeed("")
		if repaired {
			b.frozen = false
			r.up = append(r.up, packet{b.port, b.sent[len(b.sent)-2]})
			r.awaitEvents(3)
			r.wantFeed("1a2")
			r.wantLate("")
		} else if took := 500*us + r.awaitEvents(1); took < ms-tick || took > ms+2*tick {
			t.Fatalf("a gap that stays open held the others for %d ns", took)
		}
	}
}

// A dishonest client holds its watermark back, and may also claim a gap to keep the floor down.
func TestBackdatingGainsAtMostTheDeadlineOrTheCap(t *testing.T) {
	for _, claimsGap := range []bool{false, true} {
		bound := testDeadline
		if claimsGap {
			bound = ms
		}
		for by := tick; by < 3*ms; by += 2 * tick {
			r, honest, cheat := newDeadlineRig(t)
			cheat.frozen = true
			header, _, _ := wire.Split(cheat.sent[len(cheat.sent)-1])
			for range 4 * ms / tick {
				if honest.send("h"); claimsGap {
					r.up = append(r.up, cheat.forge(wire.AppendHeartbeat(nil, 2, header.Token, wire.Heartbeat{Last: 1})))
				}
				r.step()
			}
			cheat.sendAt(cheat.stamp()-by, "c")
			r.run(5 * ms)
			if late := r.lateOnes() == "c"; late != (by > bound+tick) && by != bound+tick {
				t.Fatalf("claiming a gap: %v; backdated by %d ns; late: %v", claimsGap, by, late)
			}
		}
	}
}

func TestALateFlagOutlivesARestart(t *testing.T) {
	r, a, b := newDeadlineRig(t)
	b.lose = func(wire.Header) bool { return true }
	b.send("l")
	r.run(tick)
	a.send("a")
	r.awaitEvents(1)
	b.send("b") // nothing has overtaken this one
	for range 2 {
		r.restart()
		r.run(ms)
	}
	b.lose = nil
	r.awaitEvents(3)
	r.wantFeed("alb")
	r.wantLate("l")
}

func TestANewRunOfAGatewayCannotBackdatePastARestart(t *testing.T) {
	r, a, _ := newDeadlineRig(t)
	before := r.now
	r.run(tick)
	a.send("a")
	r.awaitEvents(1)
	r.restart()
	g := r.start(4)
	g.stamp = func() int64 { return before + 4000*ms }
	r.until("login", g.Ready)
	g.send("l")
	r.awaitEvents(2)
	r.wantLate("l")
}
