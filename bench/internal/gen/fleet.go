package gen

import (
	"fmt"
	"math"
	"math/rand/v2"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
)

const (
	never = math.MaxInt64
	// eventsPerStep bounds how long acknowledgements and heartbeats wait for the loop.
	eventsPerStep = 256
)

// gateway is one simulated client.
type gateway struct {
	*sender.Machine
	profile workload.Profile
	lastDue int64            // of its latest datagram, which none may overtake
	backlog []workload.Event // happened, and not yet stamped
}

// fleet runs all clients as one simulation that real time paces. When it falls behind it
// catches up in order, so the sequencer sees the same arrival order at any speed.
// It has no clock and never blocks.
type fleet struct {
	gateways []gateway // by id, less one
	tickAt   []int64   // apart from gateways, for a quick scan
	nextTick int64

	queues   []dataplane.Queue
	incoming [burst]dataplane.Packet
	network  *network
	delays   *rand.Rand

	schedule *workload.Schedule
	next     workload.Event // its Time is never when no event is pending
	payload  []byte
	pack     int
	// present is the simulation's time: each event before it has been issued, and none after.
	present    int64
	blocked    bool // the next event waits for room
	backlogged int  // events in all backlogs

	outward, inward loss
	stall           stall

	report Report
}

// newFleet makes the clients. prepare completes each one's config.
func newFleet(config Config, epoch int64, queues []dataplane.Queue, servers []dataplane.Addr,
	prepare func(*sender.Config, *workload.Profile)) *fleet {
	f := &fleet{
		gateways: make([]gateway, config.Clients), tickAt: make([]int64, config.Clients),
		queues: queues, network: newNetwork(queues[0], servers), delays: config.Random(workload.DatagramStream, 0),
		next: workload.Event{Time: never}, payload: make([]byte, config.Payload), pack: config.Pack, present: epoch,
		outward: loss{share: config.Loss, random: config.Random(workload.LossStream, 0)},
		inward:  loss{share: config.Loss, random: config.Random(workload.LossStream, 1)},
		stall:   stall{at: config.StallAt, length: int64(config.Stall), thawAt: never},
	}
	for i := range f.gateways {
		g, id := &f.gateways[i], uint16(i+1)
		g.profile = config.Profile(id, epoch)
		machine := sender.Config{Client: id, PerDatagram: config.Pack, Random: rand.Uint64, Replicas: len(servers)}
		machine.Send = func(server int, datagram []byte) {
			if f.outward.drops() {
				return
			}
			g.lastDue = max(g.lastDue, f.present+g.profile.Delay(f.delays))
			f.network.put(server, datagram, g.lastDue)
		}
		prepare(&machine, &g.profile)
		g.Machine = sender.New(machine)
	}
	return f
}

// follow starts to issue a schedule's events.
func (f *fleet) follow(schedule *workload.Schedule) {
	f.schedule = schedule
	f.advance()
}

func (f *fleet) advance() {
	var more bool
	if f.next, more = f.schedule.Next(); !more {
		f.next.Time = never
	}
}

// halt issues no further event.
func (f *fleet) halt() {
	f.next.Time, f.backlogged = never, 0
	for i := range f.gateways {
		f.gateways[i].backlog = nil
	}
}

func (f *fleet) issuing() bool { return f.next.Time != never || f.backlogged > 0 }

// step does what is due, and returns when it should next be called if no datagram comes in.
func (f *fleet) step(now int64) (wake int64, err error) {
	if err := f.receive(now); err != nil {
		return 0, err
	}
	f.issue(now)
	f.thawIfDue(now)
	f.drainBacklogs(now)
	f.present = min(now, f.next.Time)
	if err := f.tick(now); err != nil {
		return 0, err
	}
	// Room comes only from datagrams getting through, so a blocked simulation cannot hold them.
	until, nextEvent := f.present, f.next.Time
	if f.blocked {
		until, nextEvent = now, never
	}
	err = f.network.release(until)
	if f.blocked && f.hasRoom() {
		nextEvent = now
	}
	return min(nextEvent, f.nextTick, f.network.nextDue(), f.stall.thawAt), err
}

func (f *fleet) receive(now int64) error {
	for _, queue := range f.queues {
		count, err := queue.Receive(f.incoming[:])
		if err != nil {
			return err
		}
		for i := range count {
			datagram := f.incoming[i].Data
			header, _, ok := wire.Split(datagram)
			index := int(header.Client) - 1
			if !ok || index < 0 || index >= len(f.gateways) {
				f.report.Ignored++
				continue
			}
			if f.stall.frozen(header.Client) || f.inward.drops() {
				continue
			}
			f.gateways[index].Receive(datagram, now)
			f.wake(header.Client, now)
		}
	}
	return nil
}

// wake has a client tick in this step.
func (f *fleet) wake(client uint16, now int64) { f.tickAt[client-1], f.nextTick = now, now }

func (f *fleet) hasRoom() bool {
	if f.diverts(f.next.Client) {
		return f.backlogged < maxBacklog
	}
	return f.gateways[f.next.Client-1].HasRoom(len(f.payload)) && !f.network.nearlyFull()
}

func (f *fleet) issue(now int64) {
	waited := f.blocked
	f.blocked = false
	for issued := 0; issued < eventsPerStep && f.next.Time <= now; issued++ {
		if f.blocked = !f.hasRoom(); f.blocked {
			if (issued > 0 || !waited) && !f.network.nearlyFull() {
				f.report.Throttled++
			}
			return
		}
		f.present = f.next.Time
		f.freezeIfDue(f.next, now)
		if f.diverts(f.next.Client) {
			f.divert(f.next)
		} else if g := f.stamp(f.next); g.Unsent() >= f.pack {
			g.Transmit(now)
		}
		f.report.noteLag(now - f.present)
		f.advance()
	}
}

// stamp hands an event to its client, which must have room, and returns the client.
func (f *fleet) stamp(event workload.Event) *gateway {
	g := &f.gateways[event.Client-1]
	timestamp := g.profile.Clock(event.Time)
	workload.PutPayload(f.payload, event, g.Last()+1, timestamp)
	g.Accept(timestamp, f.payload)
	f.report.Sent++
	return g
}

func (f *fleet) tick(now int64) error {
	if now < f.nextTick {
		return nil
	}
	f.nextTick = never
	for i, at := range f.tickAt {
		id := uint16(i + 1)
		if f.stall.frozen(id) {
			continue
		}
		if at <= now {
			g := &f.gateways[i]
			at = g.Tick(now, g.profile.Clock(f.horizon(g)))
			f.tickAt[i] = at
			if err := g.Err(); err != nil && err != sender.ErrLoggedOut { //nolint:errorlint // never wrapped
				return fmt.Errorf("client %d: %w", id, err)
			}
		}
		f.nextTick = min(f.nextTick, at)
	}
	return nil
}

// forEach gives an order to each client, which acts on it at the next step.
func (f *fleet) forEach(order func(*sender.Machine)) {
	for i := range f.gateways {
		order(f.gateways[i].Machine)
	}
	clear(f.tickAt)
	f.nextTick = 0
}

// count returns how many clients meet a condition.
func (f *fleet) count(condition func(*sender.Machine) bool) (count int) {
	for i := range f.gateways {
		if condition(f.gateways[i].Machine) {
			count++
		}
	}
	return count
}

// maxBacklog bounds the events in all backlogs. Beyond it every client waits.
const maxBacklog = 1 << 20

// diverts reports whether a client's next event must join its backlog. A client that has stalled,
// or is logging in again, waits alone. Any other lack of room is overload, which slows the whole load.
func (f *fleet) diverts(client uint16) bool {
	g := &f.gateways[client-1]
	return len(g.backlog) > 0 || f.stall.frozen(client) || (client == f.stall.client || !g.Ready()) && !g.HasRoom(len(f.payload))
}

func (f *fleet) divert(event workload.Event) {
	g := &f.gateways[event.Client-1]
	g.backlog = append(g.backlog, event)
	f.backlogged++
}

// drainBacklogs has each client stamp as much of its backlog as it has room for.
func (f *fleet) drainBacklogs(now int64) {
	for i := 0; f.backlogged > 0 && i < len(f.gateways); i++ {
		for g := &f.gateways[i]; len(g.backlog) > 0 && g.HasRoom(len(f.payload)); g.backlog = g.backlog[1:] {
			f.stamp(g.backlog[0])
			f.backlogged--
			f.wake(uint16(i+1), now)
		}
	}
}

// horizon returns the true time before which a client has stamped all its events.
func (f *fleet) horizon(g *gateway) int64 {
	if len(g.backlog) > 0 {
		return g.backlog[0].Time
	}
	return f.present
}
