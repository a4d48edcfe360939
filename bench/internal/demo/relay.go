package demo

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"

	"example.com/tommy/internal/protocol/mold"
)

// readBuffer is asked for, so that a busy relay loses little beyond its share.
const readBuffer = 8 << 20

// relay passes datagrams to one target, and the target's replies to whoever sent last, and
// loses some: a bad network that needs no privileges.
type relay struct {
	conn *net.UDPConn
	lost atomic.Uint64 // datagrams that were not passed on
	done chan struct{}
}

// openRelay takes a free port on a local address, in the calling thread's network namespace.
// Each datagram, in either direction, is lost with probability loss.
func openRelay(local netip.Addr, target netip.AddrPort, loss float64, random *rand.Rand) (*relay, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, 0)))
	if err != nil {
		return nil, fmt.Errorf("open a lossy relay: %w", err)
	}
	_ = conn.SetReadBuffer(readBuffer) // a smaller one only loses more
	r := &relay{conn: conn, done: make(chan struct{})}
	go r.forward(target, func() bool { return random.Float64() < loss })
	return r, nil
}

func (r *relay) forward(target netip.AddrPort, lose func() bool) {
	defer close(r.done)
	var caller netip.AddrPort
	buffer := make([]byte, mold.MaxPacket)
	for {
		size, from, err := r.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || lose() {
			r.lost.Add(1)
			continue
		}
		to := caller
		if from != target {
			caller, to = from, target
		}
		if _, err := r.conn.WriteToUDPAddrPort(buffer[:size], to); err != nil {
			r.lost.Add(1)
		}
	}
}

// address is where to send what is meant for the target.
func (r *relay) address() netip.AddrPort { return r.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

func (r *relay) close() error {
	err := r.conn.Close()
	<-r.done
	return err
}
