package ptp

import (
	"errors"
	"net/netip"
	"sync"

	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/ptp/internal/pdelay"
	"example.com/tommy/ptp/internal/stamp"
)

type counter int

const (
	countSent counter = iota
	countSendErrors
	countExchanges
	countLost
	countMalformed
	countUnknown
	countBadTag
	countLate
	countDoubled
	countRejected
	countRestarts
	countOverflow
	countNoTime
	countNoNICStamp
	counterCount
)

var counterNames = [counterCount]string{
	"sent", "send_errors", "exchanges", "lost", "malformed", "unknown_session",
	"bad_tag", "late", "doubled", "rejected", "restarts", "overflow", "no_time", "no_nic_stamp",
}

// endpoint is what a Prober and a Responder have in common: a socket, and one lock over
// all the state of its owner.
type endpoint struct {
	socket  *stamp.Socket
	running sync.WaitGroup

	mu     sync.Mutex
	signer *mac.Signer
	buffer [pdelay.Size]byte
	counts [counterCount]uint64

	unstampedOut, unstampedIn int // exchanges in a row for which the NIC gave no stamp
}

// noteNIC records whether the stamps that the driver granted really came.
func (e *endpoint) noteNIC(out, in bool) {
	if e.socket.Best() != stamp.Hardware {
		return
	}
	if !out || !in {
		e.counts[countNoNICStamp]++
	}
	if e.unstampedOut++; out {
		e.unstampedOut = 0
	}
	if e.unstampedIn++; in {
		e.unstampedIn = 0
	}
}

func (e *endpoint) whySoftware() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case e.unstampedIn >= stampsMemory:
		return errors.New("the NIC does not stamp the probes that arrive: give this host's ptp4l hwts_filter full, or use port 319 at both ends")
	case e.unstampedOut >= stampsMemory:
		return errors.New("the NIC does not stamp the probes that leave: use IPv4 and port 319 at both ends, which is all that some NICs stamp")
	}
	return e.socket.NoNIC()
}

func (e *endpoint) open(config stamp.Config) (err error) {
	e.signer = mac.NewSigner()
	e.socket, err = stamp.Listen(config)
	return err
}

func (e *endpoint) send(m pdelay.Message, key *mac.Key, to netip.AddrPort) (stamp.Stamp, bool) {
	return e.transmit(e.socket, e.signer.Seal(key, m.Encode(&e.buffer)), to, m.Type != pdelay.FollowUp)
}

func (e *endpoint) transmit(socket *stamp.Socket, data []byte, to netip.AddrPort, stamped bool) (stamp.Stamp, bool) {
	before, err := socket.Send(data, to, stamped)
	if err != nil {
		e.counts[countSendErrors]++
		return before, false
	}
	e.counts[countSent]++
	return before, true
}

// parseSent finds our own message in a frame that came back with its transmit stamp.
func parseSent(frame []byte) (pdelay.Message, bool) {
	m, err := pdelay.Parse(frame[max(0, len(frame)-pdelay.Size):])
	return m, err == nil
}

func (e *endpoint) counters() map[string]uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	counts := make(map[string]uint64, counterCount)
	for i, name := range counterNames {
		counts[name] = e.counts[i]
	}
	return counts
}
