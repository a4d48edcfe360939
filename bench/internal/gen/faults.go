package gen

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/internal/protocol/wire"
)

const maxLoss = 0.25

// Faults is what goes wrong on purpose. The zero value is nothing.
type Faults struct {
	Loss float64 // the share of datagrams lost in each direction, and of probes

	// The first live client to have an event from index StallAt on freezes for Stall, before it sends it.
	StallAt uint64
	Stall   time.Duration
}

// Freeze says which client stalled, and from when. Client is 0 if none has.
type Freeze struct {
	Client uint16
	At     int64
}

// Freeze returns the stall, once it has begun. Any goroutine may call it.
func (g *Generator) Freeze() Freeze {
	if began := g.fleet.stall.began.Load(); began != nil {
		return *began
	}
	return Freeze{}
}

// loss decides which datagrams of one direction are lost.
type loss struct {
	share  float64
	random *rand.Rand
	count  uint64
}

func (l *loss) drops() bool {
	if l.share == 0 || l.random.Float64() >= l.share {
		return false
	}
	l.count++
	return true
}

// stall is one client's freeze. Its events go on happening: it stamps those that it has room
// for, and the rest wait in its backlog, so that the others keep their schedule.
type stall struct {
	at     uint64
	length int64
	client uint16 // 0 until it begins
	thawAt int64  // never, unless the client is frozen now
	began  atomic.Pointer[Freeze]
	// onChange, if set, is told when the client freezes and when it returns.
	onChange func(client uint16, frozen bool)
}

func (s *stall) frozen(client uint16) bool { return client == s.client && s.thawAt != never }

// freezeIfDue begins the stall if this is its event.
func (f *fleet) freezeIfDue(event workload.Event, now int64) {
	s := &f.stall
	if s.length > 0 && s.client == 0 && event.Index >= s.at && f.gateways[event.Client-1].State() == wire.Live {
		s.client, s.thawAt = event.Client, now+s.length
		s.began.Store(&Freeze{Client: s.client, At: now})
		s.announce(true)
	}
}

func (s *stall) announce(frozen bool) {
	if s.onChange != nil {
		s.onChange(s.client, frozen)
	}
}

func (f *fleet) thawIfDue(now int64) {
	if s := &f.stall; now >= s.thawAt {
		s.thawAt = never
		s.announce(false)
		f.wake(s.client, now)
	}
}
