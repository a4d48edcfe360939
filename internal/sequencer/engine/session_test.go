package engine_test

import (
	"testing"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

func TestAWaitingEventCarriesOverToTheNextSession(t *testing.T) {
	r := newRig(t)
	a, b := r.join(1), r.join(2)
	a.send("a")
	r.awaitEvents(1)
	b.frozen = true
	a.send("b")
	r.run(ms)
	next, err := r.engine.EndSession(r.now)
	r.must(err)
	if _, err := r.engine.EndSession(r.now); err == nil {
		t.Error("one session was ended twice")
	}
	if r.step(); !r.ledger.Ended || r.ledger.Session != r.session {
		t.Fatalf("session %s has not ended", r.ledger.Session)
	}
	b.frozen = false
	r.awaitEvents(2)
	r.wantFeed("ab")
	if r.ledger.Session != next || r.events[1].Rank != 0 || r.announced(2, feed.Joined, feed.ReasonNone) != 2 || a.Stats().Logins != 1 {
		t.Errorf("session %s, rank %d, notices %v, %d logins", r.ledger.Session, r.events[1].Rank, r.notices, a.Stats().Logins)
	}
}

func TestASenderTellsOfAHistoryThatWentBack(t *testing.T) {
	for _, rolledBack := range []bool{false, true} {
		r := newRig(t)
		a := r.join(1)
		earlier := *r.ledger
		a.send("a")
		r.until("Ack", func() bool { return a.Done() == 1 })
		if rolledBack {
			*r.ledger = earlier
		}
		r.restart()
		r.until("login", func() bool { return a.Stats().Logins == 2 && a.State() == wire.Live })
		a.send("b")
		r.awaitEvents(2)
		if changed := r.ledger.Session != r.session; changed != rolledBack || (r.stats().LossWitness == 1) != rolledBack || r.events[1].Number != 2 {
			t.Errorf("rolled back: %v; new session: %v; the next event is number %d", rolledBack, changed, r.events[1].Number)
		}
	}
}
