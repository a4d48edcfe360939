package feed

import (
	"errors"
	"io"
	"strings"
	"testing"

	"example.com/tommy/internal/protocol/mold"
)

// drainFor runs a Receiver in steps of 10 ms, until it fails or the time is up.
func drainFor(r *Receiver, from, until int64, step func(now int64, requests []Request)) (got string, err error) {
	for now := from; now < until && err == nil; now += 10 * ms {
		var more string
		more, err = drain(r)
		if got += more; err == nil && step != nil {
			step(now, r.Poll(now))
		} else if err == nil {
			r.Poll(now)
		}
	}
	return got, err
}

func at(arrival int64) Event { return Event{Flags: First | Last, Arrival: arrival} }

func TestOldSessionIsFinishedBeforeTheNew(t *testing.T) {
	for want, last := range map[error][]byte{
		io.EOF:        mold.AppendEndOfSession(nil, sessionA, 5),
		ErrNewSession: mold.AppendHeartbeat(nil, sessionB, 1),
	} {
		r := NewReceiver(ReceiverConfig{From: 1, Servers: 2})
		r.Packet(packetOf(sessionA, 2, at(2))) // the feed never shows that 3 and 4 exist
		r.Packet(packetOf(sessionB, 1, at(9)))
		got, err := drainFor(r, 0, 2000*ms, func(_ int64, requests []Request) {
			for _, q := range requests {
				if first := q.Header.First; q.Server == 1 && first < 5 {
					r.Reply(1, packetOf(sessionA, first, at(int64(first))))
				} else if q.Server == 1 {
					r.Reply(1, last)
				}
			}
		})
		if got != "SESSION001:1-1 SESSION001:2-2 SESSION001:3-3 SESSION001:4-4 " || !errors.Is(err, want) {
			t.Errorf("got %q, %v; want %v", got, err, want)
		}
	}
}

func TestStrayServerIsReportedAndNotFollowed(t *testing.T) {
	for _, sessions := range [][2]mold.Session{{sessionA, sessionB}, {sessionB, sessionA}} {
		for servers := range 2 {
			own, stray := sessions[0], sessions[1]
			r := NewReceiver(ReceiverConfig{Servers: servers})
			r.Packet(mold.AppendHeartbeat(nil, own, 1))
			_, err := drainFor(r, 0, 60_000*ms, func(now int64, _ []Request) {
				if now%(100*ms) == 0 && now < 3000*ms { // then its own server is down for long
					r.Packet(mold.AppendHeartbeat(nil, own, 1))
				}
				if now%(100*ms) == 50*ms {
					r.Packet(packetOf(stray, 1, at(7)))
				}
			})
			r.Packet(packetOf(own, 1, at(1)))
			if got, _ := drain(r); err != nil || got != own.String()+":1-1 " || r.Stats().Clashes != 1 || r.Rival() != stray {
				t.Errorf("beside %s with %d servers: %q, %v, %+v", stray, servers, got, err, r.Stats())
			}
		}
	}
}

func TestNumbersThatGoBackAreAnError(t *testing.T) {
	for want, c := range map[string]struct {
		config ReceiverConfig
		before []byte
		again  []byte
	}{
		"message 2 of session SESSION001 came twice": {ReceiverConfig{}, packetOf(sessionA, 1, at(1), at(2)), packetOf(sessionA, 2, at(3), at(4))},
		"had reached message 9, and is now at 4":     {ReceiverConfig{}, mold.AppendHeartbeat(nil, sessionA, 9), mold.AppendHeartbeat(nil, sessionA, 4)},
		"had reached message 7, and is now at 4":     {ReceiverConfig{Session: sessionA, From: 7}, nil, mold.AppendHeartbeat(nil, sessionA, 4)},
	} {
		r := NewReceiver(c.config)
		r.Packet(c.before)
		got, err := drainFor(r, 0, 2000*ms, func(int64, []Request) { r.Packet(c.again) })
		if !errors.Is(err, ErrRewound) || !strings.Contains(err.Error(), want) || strings.Contains(got, ":3") {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

// Feed B is 5 s behind, across a change of session; on A, an old leader speaks for a moment.
func TestLagAndFailoverRaiseNoAlarm(t *testing.T) {
	packet := func(now int64) []byte {
		if now < 8000*ms {
			return packetOf(sessionA, uint64(1+now/(10*ms)), at(now))
		}
		return packetOf(sessionB, uint64(1+now/(10*ms)-800), at(now))
	}
	r := NewReceiver(ReceiverConfig{From: 1})
	var last int64
	step := func(now int64, _ []Request) {
		last = now
		if r.PacketOn(0, packet(now)); now >= 5000*ms {
			r.PacketOn(1, packet(now-5000*ms))
		}
		if now > 1000*ms && now < 3000*ms {
			r.PacketOn(0, mold.AppendHeartbeat(nil, sessionA, 100))
		}
	}
	if got, err := drainFor(r, 0, 20_000*ms, step); !errors.Is(err, ErrNewSession) || strings.Count(got, " ") != 800 {
		t.Fatalf("%d deliveries, %v", strings.Count(got, " "), err)
	}
	if got, err := drainFor(r, last+10*ms, 20_000*ms, step); err != nil || strings.Count(got, " ") != 1199 || r.Stats().Clashes > 0 {
		t.Fatalf("%d deliveries, %v, %+v", strings.Count(got, " "), err, r.Stats())
	}
}
