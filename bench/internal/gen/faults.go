package gen

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/internal/wire"
)

const (
	maxLoss = 0.25
	// maxBacklog bounds the events that wait for a stalled client. Beyond it all clients wait.
	maxBacklog = 1 << 20
)

// Faults is what goes wrong on purpose. The zero value is nothing.
type Faults struct {
	Loss float64 // the share of datagrams and probes lost, in each direction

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

func (l *loss) strikes() bool {
	if l.share == 0 || l.random.Float64() >= l.share {
		return false
	}
	l.count++
	return true
}

// stall is one client's freeze. Its events go on happening: it stamps those that it has room
// for, and the rest wait in the backlog, so that the others keep their schedule.
type stall struct {
	at      uint64
	length  int64
	client  uint16 // 0 until it begins
	thawAt  int64  // never, unless the client is frozen now
	began   atomic.Pointer[Freeze]
	backlog []workload.Event
	// onChange, if set, is told when the client freezes and when it returns.
	onChange func(client uint16, frozen bool)
}

func (s *stall) frozen(client uint16) bool { return client == s.client && s.thawAt != never }

// diverts reports whether a client's next event must join the backlog.
func (f *fleet) diverts(client uint16) bool {
	s := &f.stall
	return client == s.client && (s.frozen(client) || len(s.backlog) > 0 || !f.gateways[client-1].HasRoom(len(f.payload)))
}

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

// tendStall ends the freeze when it is due, and gives the client as much of its backlog as fits.
func (f *fleet) tendStall(now int64) {
	s := &f.stall
	if now >= s.thawAt {
		s.thawAt = never
		s.announce(false)
		f.wake(s.client, now)
	}
	for len(s.backlog) > 0 && f.gateways[s.client-1].HasRoom(len(f.payload)) {
		f.stamp(s.backlog[0])
		s.backlog = s.backlog[1:]
		f.wake(s.client, now)
	}
}

// horizon returns the true time before which a client has stamped all its events.
func (f *fleet) horizon(client uint16) int64 {
	if client == f.stall.client && len(f.stall.backlog) > 0 {
		return f.stall.backlog[0].Time
	}
	return f.present
}
