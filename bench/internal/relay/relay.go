// Package relay forwards UDP datagrams and loses some: a bad network that needs no privileges.
package relay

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

// Relay passes datagrams to one target, and the target's replies to whoever sent last.
type Relay struct {
	conn *net.UDPConn
	lost atomic.Uint64
	done chan struct{}
}

// Open takes a free port on a local address, in the calling thread's network namespace.
// Each datagram, in either direction, is lost with probability loss.
func Open(local netip.Addr, target netip.AddrPort, loss float64, random *rand.Rand) (*Relay, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, 0)))
	if err != nil {
		return nil, fmt.Errorf("open a lossy relay: %w", err)
	}
	_ = conn.SetReadBuffer(readBuffer) // a smaller one only loses more
	r := &Relay{conn: conn, done: make(chan struct{})}
	go r.forward(target, func() bool { return random.Float64() < loss })
	return r, nil
}

func (r *Relay) forward(target netip.AddrPort, lose func() bool) {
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

// Addr is where to send what is meant for the target.
func (r *Relay) Addr() netip.AddrPort { return r.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// Lost counts the datagrams that were not passed on.
func (r *Relay) Lost() uint64 { return r.lost.Load() }

// Close stops the relay.
func (r *Relay) Close() error {
	err := r.conn.Close()
	<-r.done
	return err
}
