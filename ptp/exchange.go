package ptp

import (
	"container/heap"
	"net/netip"

	"example.com/tommy/internal/mac"
	"example.com/tommy/ptp/internal/pdelay"
	"example.com/tommy/ptp/internal/stamp"
)

const (
	// maxInFlight is how many newer probes it takes before a reply is late.
	maxInFlight = 8
	// stampsMemory is how many exchanges in a row must have worse stamps before the report
	// says so: the estimate rests on the best ones.
	stampsMemory = 16
	// maxCollects bounds the batches read at once, so that a flood cannot hold the lock.
	maxCollects = 32
)

// peer is the Prober's state for one client.
type peer struct {
	client    uint16
	session   uint64
	addr      netip.AddrPort
	key       *mac.Key
	estimator *Estimator
	usable    bool

	due        int64
	index      int // in the schedule
	unanswered int

	flights [maxInFlight]flight
	next    int

	stamps      stamp.Source
	worseStamps int
}

// flight gathers one Exchange. Its two replies may come in either order.
type flight struct {
	Exchange
	number                uint64
	sent, others          stamp.Source // of T1, and the worst of the rest
	responded, followedUp bool
}

func (f *flight) complete() bool { return f.responded && f.followedUp }

func (c *peer) flight(number uint64) *flight {
	for i := range c.flights {
		if c.flights[i].number == number && number != 0 {
			return &c.flights[i]
		}
	}
	return nil
}

func (p *Prober) probe(c *peer) {
	p.number++
	c.unanswered++
	request := pdelay.Message{Type: pdelay.Request, Client: c.client, Session: c.session, Number: p.number}
	before, ok := p.send(request, c.key, c.addr)
	if !ok {
		return
	}
	f := &c.flights[c.next]
	c.next = (c.next + 1) % maxInFlight
	if f.number != 0 && !f.complete() {
		p.counts[countLost]++
	}
	*f = flight{Exchange: Exchange{T1: before.Time}, number: p.number, sent: before.Source, others: stamp.Hardware}
}

// collect takes in the replies that have arrived.
func (p *Prober) collect() {
	for range maxCollects {
		packets := p.socket.Poll()
		p.socket.Sent(p.stamped) // in between, so that each reply finds its T1
		if len(packets) == 0 {
			return
		}
		p.handle(packets)
	}
}

func (p *Prober) handle(packets []stamp.Packet) {
	for _, packet := range packets {
		m, c, f := p.admit(packet.Data)
		if f == nil {
			continue
		}
		f.others = min(f.others, stamp.Source(m.Stamps))
		if m.Type == pdelay.Response {
			f.T2, f.T4, f.responded = m.Time, packet.Stamp.Time, true
			f.others = min(f.others, packet.Stamp.Source)
		} else {
			f.T3, f.followedUp = m.Time, true
		}
		if f.complete() {
			p.finish(c, f)
		}
	}
}

func (p *Prober) stamped(frame []byte, sent stamp.Stamp) {
	m, ok := parseSent(frame)
	if c := p.peers[m.Client]; ok && c != nil {
		if f := c.flight(m.Number); f != nil {
			f.T1, f.sent = sent.Time, sent.Source
		}
	}
}

// admit returns the flight that an authentic reply adds to, or counts why there is none.
func (p *Prober) admit(data []byte) (pdelay.Message, *peer, *flight) {
	m, err := pdelay.Parse(data)
	switch c := p.peers[m.Client]; {
	case err != nil || m.Type == pdelay.Request || stamp.Source(m.Stamps) > stamp.Hardware:
		p.counts[countMalformed]++
	case c == nil || c.session != m.Session:
		p.counts[countUnknown]++
	case !p.signer.Verify(c.key, data):
		p.counts[countBadTag]++
	default:
		switch f := c.flight(m.Number); {
		case f == nil:
			p.counts[countLate]++
		case m.Type == pdelay.Response && f.responded || m.Type == pdelay.FollowUp && f.followedUp:
			p.counts[countDoubled]++
		default:
			return m, c, f
		}
	}
	return m, nil, nil
}

func (p *Prober) finish(c *peer, f *flight) {
	p.counts[countExchanges]++
	c.unanswered = 0
	c.noteStamps(min(f.sent, f.others))
	switch c.estimator.add(f.Exchange) {
	case rejected:
		p.counts[countRejected]++
	case restarted:
		p.counts[countRestarts]++
	}
	p.noteUsable(c, f.T4)
	// A first answer after silence, or a suspected step, brings the next probe forward.
	if pause := c.estimator.Pause(); c.due > f.T4+2*int64(pause) {
		c.due = nextDue(f.T4, pause)
		heap.Fix(&p.schedule, c.index)
	}
}

func (c *peer) noteStamps(source stamp.Source) {
	if c.worseStamps++; source >= c.stamps || c.worseStamps >= stampsMemory {
		c.stamps, c.worseStamps = source, 0
	}
}
