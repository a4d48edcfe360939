package gen

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
)

const epoch = 1_800_000_000_000_000_000

// rig is a fleet, a virtual clock, and a Queue that stands in for the sequencer: it admits
// everyone, acknowledges when asked, and checks each datagram against the protocol's promises.
type rig struct {
	testing.TB
	config Config
	fleet  *fleet
	now    int64
	credit uint64 // events that a client may have unacknowledged
	takes  int    // the most datagrams that one Send takes

	key     *mac.Key
	signer  *mac.Signer
	peers   []peer
	replies []uint16 // clients that are owed one

	arrivals             []uint64 // indexes, while there is capacity
	datagrams, events    int
	heartbeats           int
	shortest, longestWay int64
}

type peer struct {
	nonce, serial, received uint64
	promised                int64
	loggedIn, owed          bool
	reply                   [128]byte
}

func newRig(t testing.TB, config Config) *rig {
	r := &rig{
		TB: t, config: config, now: epoch, credit: 4096, takes: burst, key: mac.NewKey(nil), signer: mac.NewSigner(),
		peers: make([]peer, config.Clients+1), replies: make([]uint16, 0, config.Clients),
		arrivals: make([]uint64, 0, min(config.Events, 100_000)), shortest: math.MaxInt64,
	}
	r.fleet = newFleet(config, epoch, []dataplane.Queue{r}, make([]dataplane.Addr, 1), func(*sender.Config, *workload.Profile) {})
	return r
}

func (r *rig) step(pause time.Duration) {
	r.now += int64(pause)
	if _, err := r.fleet.step(r.now); err != nil {
		r.Fatal(err)
	}
}

func (r *rig) begin() {
	for r.fleet.count((*sender.Machine).Ready) < r.config.Clients {
		r.step(100 * time.Microsecond)
	}
	r.fleet.follow(r.config.Schedule(r.now))
}

// play runs the whole load, with a pause before each step.
func (r *rig) play(pause func(step int) time.Duration) *rig {
	r.begin()
	for step := 0; uint64(r.events) < r.config.Events; step++ {
		if step > 1e7 {
			r.Fatalf("stuck after %d events", r.events)
		}
		r.step(pause(step))
	}
	return r
}

func every(pause time.Duration) func(int) time.Duration {
	return func(int) time.Duration { return pause }
}

func (r *rig) FD() int { return -1 }

func (r *rig) Receive(into []dataplane.Packet) (int, error) {
	count := min(len(into), len(r.replies))
	for i, client := range r.replies[:count] {
		p := &r.peers[client]
		reply := wire.AppendChallenge(p.reply[:0], client, p.nonce, 1)
		if p.owed, p.serial = false, p.serial+1; p.loggedIn {
			reply = wire.AppendAck(p.reply[:0], client, 1, &wire.Ack{
				Serial: p.serial, Received: p.received, Done: p.received, Limit: p.received + r.credit,
				Buffer: 1 << 16, Flight: 1024, HeartbeatMicros: 1000, State: wire.Live,
			})
		}
		into[i].Data = r.signer.Seal(r.key, reply)
	}
	r.replies = slices.Delete(r.replies, 0, count)
	return count, nil
}

func (r *rig) Send(packets []dataplane.Packet) (int, error) {
	packets = packets[:min(len(packets), r.takes)]
	for _, packet := range packets {
		header, body, _ := wire.Split(packet.Data)
		p, asked := &r.peers[header.Client], true
		switch header.Type {
		case wire.TypeHello:
			p.nonce = header.Token
		case wire.TypeLogin:
			p.loggedIn = true
		case wire.TypeEvents:
			var events wire.Events
			wire.ParseEvents(body, &events)
			r.takeEvents(header.Client, events)
			asked = events.Request != 0
		case wire.TypeHeartbeat:
			beat, _ := wire.ParseHeartbeat(body)
			if beat.Last != p.received || beat.Timestamp > r.fleet.gateways[header.Client-1].profile.Clock(r.now) {
				r.Fatalf("client %d: heartbeat %+v overtook an event or its own clock", header.Client, beat)
			}
			p.promised, asked = beat.Timestamp, beat.Request != 0
			r.heartbeats++
		}
		if asked && !p.owed {
			p.owed, r.replies = true, append(r.replies, header.Client)
		}
	}
	return len(packets), nil
}

func (r *rig) takeEvents(client uint16, events wire.Events) {
	p := &r.peers[client]
	if events.First != p.received+1 {
		r.Fatalf("client %d: number %d came after %d", client, events.First, p.received)
	}
	r.datagrams++
	for rest := events.Records; len(rest) > 0; r.events++ {
		timestamp, payload, next := wire.NextRecord(rest)
		rest, p.received = next, p.received+1
		event, intact := workload.ParsePayload(payload, client, p.received, timestamp)
		if !intact || timestamp < p.promised || timestamp != r.fleet.gateways[client-1].profile.Clock(event.Time) {
			r.Fatalf("%+v: intact %v, stamped %d after a promise of %d", event, intact, timestamp, p.promised)
		}
		r.shortest, r.longestWay = min(r.shortest, r.now-event.Time), max(r.longestWay, r.now-event.Time)
		if len(r.arrivals) < cap(r.arrivals) {
			r.arrivals = append(r.arrivals, event.Index)
		}
	}
}

func small() Config {
	config := Default()
	config.Clients, config.Events, config.Gap = 20, 5000, 20*time.Microsecond
	return config
}

func TestDatagramsAreReallyDelayed(t *testing.T) {
	config := small()
	config.Jitter = 0
	r := newRig(t, config).play(every(time.Microsecond))
	var bases []int64
	for _, g := range r.fleet.gateways {
		bases = append(bases, g.profile.Delay(nil))
	}
	for _, excess := range []int64{r.shortest - slices.Min(bases), r.longestWay - slices.Max(bases)} {
		if excess < 0 || excess > 1000 {
			t.Errorf("events took %d to %d ns over paths of %v", r.shortest, r.longestWay, bases)
		}
	}
	if slices.IsSorted(r.arrivals) || r.heartbeats == 0 || r.fleet.report.Behind > 0 {
		t.Errorf("%d heartbeats, %+v; or unequal paths changed no order", r.heartbeats, r.fleet.report)
	}
}

func TestFallingBehindIsReportedAndChangesNoOrder(t *testing.T) {
	config := small()
	config.Jitter = 0 // jitter is drawn for heartbeats too, and their number varies
	onTime := newRig(t, config).play(every(time.Microsecond))
	behind := newRig(t, config).play(func(step int) time.Duration {
		if step == 1000 {
			return 30 * time.Millisecond
		}
		return 10 * time.Microsecond
	})
	if !slices.Equal(onTime.arrivals, behind.arrivals) {
		t.Error("the events arrived in another order")
	}
	report := behind.fleet.report
	if report.Behind == 0 || report.MaxLag < 29*time.Millisecond || !strings.Contains(report.Pace(), "never held it back") {
		t.Errorf("%+v: %s", report, report.Pace())
	}
}

func TestASlowSequencerOrSocketHoldsEventsBackAndLosesNone(t *testing.T) {
	r := newRig(t, small())
	r.credit, r.takes = 8, 3
	report := r.play(every(20 * time.Microsecond)).fleet.report
	if report.Sent != 5000 || report.Throttled == 0 || !strings.Contains(report.Pace(), "The sequencer held it back") {
		t.Errorf("%+v: %s", report, report.Pace())
	}
}

func TestAFullLineHoldsEventsBackAndLosesNone(t *testing.T) {
	config := small()
	config.Clients, config.Events, config.Gap, config.Delay = 400, 40_000, 100*time.Nanosecond, 5*time.Millisecond
	r := newRig(t, config).play(every(10 * time.Microsecond))
	if r.fleet.network.dropped > 0 || r.fleet.report.Behind == 0 {
		t.Errorf("dropped %d datagrams; %+v", r.fleet.network.dropped, r.fleet.report)
	}
}

func packed(pack int) Config {
	config := Default()
	config.Pack, config.Gap, config.Events = pack, 100*time.Nanosecond, workload.MaxEvents
	return config
}

func TestPackedDatagramsAndNoAllocation(t *testing.T) {
	for _, pack := range []int{1, 16} {
		// The count covers the runtime's goroutines too. The fleet's work is the same in each try,
		// so an allocation of its own would show in all of them.
		var r *rig
		allocations := math.Inf(1)
		for try := 0; try < 5 && allocations > 0; try++ {
			r = newRig(t, packed(pack))
			r.begin()
			allocations = testing.AllocsPerRun(1, func() {
				for range 400 {
					r.step(10 * time.Microsecond)
				}
			})
		}
		perDatagram := float64(r.events) / float64(r.datagrams)
		if allocations > 0 || r.events < 50_000 || perDatagram > float64(pack) || perDatagram < 0.8*float64(pack) {
			t.Errorf("pack %d: %v allocations, %d events, %.1f a datagram", pack, allocations, r.events, perDatagram)
		}
	}
}

// BenchmarkFleet includes the rig's checks of each event, and no system call.
func BenchmarkFleet(b *testing.B) {
	for _, pack := range []int{1, 16} {
		b.Run("pack="+strconv.Itoa(pack), func(b *testing.B) {
			r := newRig(b, packed(pack))
			r.begin()
			b.ReportAllocs()
			b.ResetTimer()
			for r.events < b.N {
				r.step(10 * time.Microsecond)
			}
		})
	}
}

func TestAStalledClientWithoutRoomHoldsNobodyBack(t *testing.T) {
	config := small()
	config.Events, config.StallAt, config.Stall = 15_000, 500, 200*time.Millisecond
	r := newRig(t, config)
	r.credit = 300
	r.begin()
	for r.fleet.stall.client == 0 {
		r.step(10 * time.Microsecond)
	}
	r.step(time.Millisecond) // what was already on its way arrives
	stalled := r.fleet.stall.client
	received := r.peers[stalled].received
	for range 19_000 {
		r.step(10 * time.Microsecond)
	}
	unsent, backlog := r.fleet.gateways[stalled-1].Unsent(), r.fleet.backlogged
	if r.peers[stalled].received != received || unsent == 0 || backlog == 0 || r.fleet.report.Throttled > 0 {
		t.Errorf("%d more received, %d unsent, %d in the backlog, %+v", r.peers[stalled].received-received, unsent, backlog, r.fleet.report)
	}
	for range 20_000 {
		r.step(10 * time.Microsecond)
	}
	if r.events != 15_000 {
		t.Errorf("%d events came", r.events)
	}
}
