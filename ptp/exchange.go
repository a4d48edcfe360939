package ptp

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/facebook/time/ptp/protocol"

	"example.com/tommy/internal/clock/probe"
	"example.com/tommy/internal/clock/stamp"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/pdelay"
)

const (
	// maxInFlight is how many newer probes it takes before a reply is late.
	maxInFlight = 8
	// maxCollects bounds the batches read at once, so that a flood cannot hold the lock.
	maxCollects = 32
)

// peer is the Prober's state for one client.
type peer struct {
	client    uint16
	token     uint64
	addr      netip.AddrPort
	key       *mac.Key
	asymmetry int64
	usable    bool

	daemon, biased bool
	bias           int64

	due        int64
	index      int // in the schedule
	unanswered int

	flights      [maxInFlight]flight
	next         int
	reachability reachability

	windows
}

// flight gathers one Exchange. Its two replies may come in either order.
type flight struct {
	Exchange                       // without the NIC's stamps on this side
	nicT1, nicT4            int64  // 0 if the NIC gave none
	origin                  origin // of T2 and T3
	number                  uint64
	sentStamps, otherStamps stamp.Kind // of T1, and the worst of the rest
	responded, followedUp   bool
	port                    int
	trial                   bool // of a port that may be closed

	// Only for a daemon.
	sequence  uint16
	answerer  pdelay.Port
	residence int64 // of the request, in transparent clocks
}

func (f *flight) complete() bool { return f.responded && f.followedUp }

// arrived takes T4, less the time that the reply spent in transparent clocks.
func (f *flight) arrived(reply stamp.Packet, residence int64) {
	f.T4, f.otherStamps = reply.Host.Time-residence, min(f.otherStamps, reply.Host.Kind)
	if reply.Stamp.Kind == stamp.Hardware {
		f.nicT4 = reply.Stamp.Time - residence
	}
}

func (f *flight) has(reply protocol.MessageType) bool {
	return reply == pdelay.Response && f.responded || reply == pdelay.FollowUp && f.followedUp
}

func (c *peer) flight(number uint64) *flight {
	for i := range c.flights {
		if c.flights[i].number == number && number != 0 {
			return &c.flights[i]
		}
	}
	return nil
}

// probe reports whether it only tried a port, so that the usual probe is still due.
func (p *Prober) probe(c *peer) (trial bool) {
	p.number++
	var port int
	if !c.daemon {
		port, trial = c.reachability.next(c.estimator, len(p.ports))
	}
	if !trial {
		c.unanswered++
	}
	before, sequence, ok := p.ask(c, port, trial)
	if !ok {
		return trial
	}
	f := &c.flights[c.next]
	c.next = (c.next + 1) % maxInFlight
	switch {
	case f.number == 0 || f.complete():
	case f.trial:
		p.end.Counts[probe.CountClosedPort]++
	default:
		p.end.Counts[probe.CountLost]++
	}
	p.release(c, f)
	*f = flight{Exchange: Exchange{T1: before.Time}, number: p.number, sequence: sequence, sentStamps: before.Kind, otherStamps: stamp.Hardware}
	f.port, f.trial = port, trial
	p.ports[port].awaited++
	return trial
}

// release forgets a flight.
func (p *Prober) release(c *peer, f *flight) {
	if f.number != 0 && !f.complete() {
		p.ports[f.port].awaited--
	}
	p.daemons.release(c, f)
}

func (p *Prober) ask(c *peer, port int, trial bool) (before stamp.Stamp, sequence uint16, ok bool) {
	if c.daemon {
		return p.askDaemon(c)
	}
	request := pdelay.Message{Type: pdelay.Request, Client: c.client, Token: c.token, Number: p.number}
	data := p.end.Signer.Seal(c.key, request.Encode(&p.end.Buffer))
	before, err := p.ports[port].Send(data, c.addr, true)
	switch {
	case err == nil:
		p.end.Counts[probe.CountSent]++
	case trial: // this host's own firewall refuses it
		p.end.Counts[probe.CountClosedPort]++
	default:
		p.end.Counts[probe.CountSendErrors]++
	}
	return before, 0, err == nil
}

// completed is a flight with both its replies.
type completed struct {
	*peer
	*flight
}

// collect takes in the replies that have arrived.
func (p *Prober) collect() {
	for _, extra := range p.ports[1:] {
		if extra.awaited > 0 {
			p.drain(extra.Socket)
		}
	}
	for _, socket := range p.sockets {
		p.drain(socket)
	}
	// An estimator takes exchanges only in order, and the sockets were read in another.
	slices.SortFunc(p.completed, func(a, b completed) int { return cmp.Compare(a.number, b.number) })
	for _, done := range p.completed {
		p.finish(done.peer, done.flight)
	}
	p.completed = slices.Delete(p.completed, 0, len(p.completed))
}

func (p *Prober) drain(socket *stamp.Socket) {
	for range maxCollects {
		packets := socket.Poll()
		socket.Sent(p.stamped) // in between, so that each reply finds its T1
		if len(packets) == 0 {
			return
		}
		for _, packet := range packets {
			p.handle(packet)
		}
	}
}

func (p *Prober) handle(packet stamp.Packet) {
	m, err := pdelay.Parse(packet.Data)
	if err != nil && p.daemons.event != nil {
		p.handleDaemon(packet)
		return
	}
	if err != nil || m.Type == pdelay.Request || stamp.Kind(m.Stamps) > stamp.Hardware {
		p.end.Counts[probe.CountMalformed]++
		return
	}
	c, f := p.admit(m, packet.Data)
	if f == nil {
		return
	}
	f.otherStamps = min(f.otherStamps, stamp.Kind(m.Stamps))
	if m.Type == pdelay.Response {
		f.T2, f.responded = m.Time, true
		f.arrived(packet, 0)
	} else {
		f.T3, f.followedUp = m.Time, true
	}
	switch {
	case stamp.Kind(m.Stamps) != stamp.Hardware:
	case m.Type == pdelay.Response:
		f.origin |= nicAtT2
	default:
		f.origin |= nicAtT3
	}
	if f.complete() {
		p.completed = append(p.completed, completed{c, f})
	}
}

func (p *Prober) stamped(frame []byte, sent stamp.Stamp) {
	var f *flight
	if m, ok := probe.ParseSent(frame); !ok {
		f = p.daemons.sentFlight(frame)
	} else if c := p.peers[m.Client]; c != nil {
		f = c.flight(m.Number)
	}
	switch {
	case f == nil:
	case sent.Kind == stamp.Hardware:
		f.nicT1 = sent.Time
	default:
		f.T1, f.sentStamps = sent.Time, sent.Kind
	}
}

// admit returns the flight that an authentic reply adds to, or counts why there is none.
func (p *Prober) admit(m pdelay.Message, data []byte) (*peer, *flight) {
	switch c := p.peers[m.Client]; {
	case c == nil || c.daemon || c.token != m.Token:
		p.end.Counts[probe.CountUnknown]++
	case !p.end.Signer.Verify(c.key, data):
		p.end.Counts[probe.CountBadTag]++
	default:
		switch f := c.flight(m.Number); {
		case f == nil:
			p.end.Counts[probe.CountLate]++
		case f.has(m.Type):
			p.end.Counts[probe.CountDoubled]++
		default:
			return c, f
		}
	}
	return nil, nil
}

func (p *Prober) finish(c *peer, f *flight) {
	p.end.Counts[probe.CountExchanges]++
	c.unanswered = 0
	p.ports[f.port].awaited--
	c.reachability.answered(f.port)
	p.end.NoteNIC(f.nicT1 != 0, f.nicT4 != 0)
	x, from, worst := f.Exchange, f.origin, min(f.sentStamps, f.otherStamps)
	if from|nicAtProber == nicOnly && f.nicT1 != 0 && f.nicT4 != 0 {
		x.T1, x.T4, from, worst = f.nicT1, f.nicT4, nicOnly, stamp.Hardware
	}
	switch c.add(f.port, Exchange{T1: x.T1 + f.residence, T2: x.T2 - c.bias, T3: x.T3 - c.bias, T4: x.T4}, from, worst) {
	case rejected:
		p.end.Counts[probe.CountRejected]++
	case restarted:
		p.end.Counts[probe.CountRestarts]++
	}
	p.noteUsable(c, f.T4)
	// A first answer after silence, or a suspected step, brings the next probe forward.
	if pause := c.estimator.Pause(); c.due > f.T4+2*int64(pause) {
		c.due = nextDue(f.T4, pause)
		p.reschedule(c)
	}
}
