package ptp

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock/probe"
	"example.com/tommy/internal/clock/stamp"
	"example.com/tommy/internal/protocol/pdelay"
)

const (
	// largeBias is the least first bias, in nanoseconds, that spoils the exchanges before it.
	largeBias = 100
	// sequenceTries bounds the search for a sequence id that is not in use.
	sequenceTries = 16
)

// daemons is what a Prober needs for peers whose PTP daemon answers.
type daemons struct {
	event     *stamp.Socket // nil unless ProberConfig.Daemons
	domain    uint8
	port      pdelay.Port      // one for all requests: ptp4l complains when its peer changes
	sequences map[uint16]*peer // of every flight
}

// openDaemons takes the two ports to which a daemon replies, wherever the request came from.
func (p *Prober) openDaemons(config stamp.Config, domain uint8) (err error) {
	p.daemons = daemons{domain: domain, sequences: make(map[uint16]*peer)}
	_, _ = rand.Read(p.daemons.port[:8]) // never fails
	p.daemons.port[9] = 1
	if p.daemons.event, err = p.openPort(config, pdelay.EventPort); err != nil {
		return err
	}
	config.Timestamping = "software" // follow-ups need no stamp
	_, err = p.openPort(config, pdelay.GeneralPort)
	return err
}

func (p *Prober) openPort(config stamp.Config, port uint16) (*stamp.Socket, error) {
	local := p.end.Socket.LocalAddr()
	if local.Port() == port {
		return p.end.Socket, nil
	}
	config.Listen = netip.AddrPortFrom(local.Addr(), port)
	socket, err := stamp.Listen(config)
	switch {
	case errors.Is(err, unix.EACCES):
		return nil, fmt.Errorf("probing ptp4l needs UDP port %d: grant CAP_NET_BIND_SERVICE: %w", port, err)
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("probing ptp4l needs UDP port %d, which is taken: stop this host's own ptp4l, "+
			"or give it network_transport L2: %w", port, err)
	case err != nil:
		return nil, err
	}
	p.sockets = append(p.sockets, socket)
	return socket, nil
}

// SetBias says how far the clock that a Daemon peer's ptp4l stamps with is ahead of the clock
// that stamps that client's events. It holds for every exchange that completes from now on.
func (p *Prober) SetBias(client uint16, bias int64) {
	p.end.Mu.Lock()
	defer p.end.Mu.Unlock()
	c := p.peers[client]
	if c == nil || !c.daemon {
		return
	}
	if !c.biased && (bias >= largeBias || bias <= -largeBias) {
		c.windows = p.newWindows(c.asymmetry)
		p.noteUsable(c, 0)
		c.due = 0
		p.reschedule(c)
		signal(p.wake)
	}
	c.bias, c.biased = bias, true
}

func (p *Prober) askDaemon(c *peer) (before stamp.Stamp, sequence uint16, ok bool) {
	d := &p.daemons
	if sequence, ok = d.freeSequence(); !ok || d.event == nil {
		p.end.Counts[probe.CountSendErrors]++
		return before, 0, false
	}
	request := pdelay.Plain{Type: pdelay.Request, Domain: d.domain, From: d.port, Sequence: sequence}
	to := netip.AddrPortFrom(c.addr.Addr(), pdelay.EventPort)
	if before, ok = p.end.Transmit(d.event, request.Encode(&p.end.Buffer), to, true); ok {
		d.sequences[sequence] = c
	}
	return before, sequence, ok
}

// freeSequence draws an id that only those who see the request can know.
func (d *daemons) freeSequence() (uint16, bool) {
	var random [2 * sequenceTries]byte
	_, _ = rand.Read(random[:]) // never fails
	for i := range sequenceTries {
		if sequence := binary.BigEndian.Uint16(random[2*i:]); d.sequences[sequence] == nil {
			return sequence, true
		}
	}
	return 0, false
}

func (d *daemons) flight(sequence uint16) (*peer, *flight) {
	if c := d.sequences[sequence]; c != nil {
		for i := range c.flights {
			if f := &c.flights[i]; f.number != 0 && f.sequence == sequence {
				return c, f
			}
		}
	}
	return nil, nil
}

func (d *daemons) release(c *peer, f *flight) {
	if c.daemon && f.number != 0 {
		delete(d.sequences, f.sequence)
	}
}

// sentFlight finds the flight of a request that came back with its transmit stamp.
func (d *daemons) sentFlight(frame []byte) *flight {
	m, err := pdelay.ParsePlain(frame[max(0, len(frame)-pdelay.PlainSize):])
	if err != nil || m.From != d.port {
		return nil
	}
	_, f := d.flight(m.Sequence)
	return f
}

func (p *Prober) handleDaemon(packet stamp.Packet) {
	m, err := pdelay.ParsePlain(packet.Data)
	switch c, f := p.daemons.flight(m.Sequence); {
	case err != nil || m.Type == pdelay.Request:
		p.end.Counts[probe.CountMalformed]++
	case m.Domain != p.daemons.domain || m.Requester != p.daemons.port:
		p.end.Counts[probe.CountUnknown]++
	case f == nil:
		p.end.Counts[probe.CountLate]++
	case !sameHost(packet.From, c.addr) || (f.responded || f.followedUp) && m.From != f.answerer:
		p.end.Counts[probe.CountUnknown]++
	case f.has(m.Type):
		p.end.Counts[probe.CountDoubled]++
	case m.Time == 0:
		p.end.Counts[probe.CountNoTime]++
	default:
		if f.addPlain(m, packet); f.complete() {
			p.finish(c, f)
		}
	}
}

// addPlain takes out the time that transparent clocks say a message spent in them. A daemon
// returns the request's correctionField in its follow-up.
func (f *flight) addPlain(m pdelay.Plain, packet stamp.Packet) {
	f.answerer, f.origin = m.From, nicAtT2|nicAtT3 // it does not say, so assume the best
	if m.Type == pdelay.FollowUp {
		f.T3, f.residence, f.followedUp = m.Time, m.Correction, true
		return
	}
	f.T2, f.responded = m.Time, true
	if m.TwoStep {
		f.arrived(packet, m.Correction)
	} else {
		f.arrived(packet, 0)
		f.T3, f.residence, f.followedUp = m.Time+m.Correction, 0, true // it holds the turnaround
	}
}

func sameHost(a, b netip.AddrPort) bool {
	return a.Addr().Unmap().WithZone("") == b.Addr().Unmap().WithZone("")
}
