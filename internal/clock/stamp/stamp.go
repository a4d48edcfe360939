// Package stamp is a UDP socket that says when each datagram arrived and left. It is the
// only code that knows where stamps come from: its callers see steady time and a Kind.
//
// Where the NIC gives no stamp the kernel's is used, and failing that the process's clock is
// read before a send or after a receive.
package stamp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"example.com/tommy/internal/protocol/dscp"
)

// Kind is where a stamp was taken; greater is nearer the wire. The values travel in probes.
type Kind uint8

// The kinds of stamp.
const (
	User Kind = iota
	Software
	Hardware
)

func (s Kind) String() string { return [...]string{"user", "software", "hardware"}[min(s, Hardware)] }

// Stamp is a time on the steady clock.
type Stamp struct {
	Time int64
	Kind Kind
}

// Packet is a datagram and its stamp. Data is valid until the next Receive or Poll.
type Packet struct {
	Data  []byte
	From  netip.AddrPort
	Stamp Stamp // the best
	Host  Stamp // the best that is not the NIC's
	DSCP  int   // as it arrived
}

// Config sets up a Socket.
type Config struct {
	Listen       netip.AddrPort // the zero address means a free port on loopback
	Timestamping string         // "auto" or "", "software" or "hardware"
	Interface    string         // "" means the one with Listen's address
	DSCP         int            // of what the socket sends
	Kernel       Kernel         // nil means the real one
}

func (c Config) bind() (*net.UDPConn, error) {
	switch c.Timestamping {
	case "", "auto", "software", "hardware":
	default:
		return nil, fmt.Errorf(`timestamping %q is unknown: choose "auto", "software" or "hardware"`, c.Timestamping)
	}
	addr := c.Listen
	ip := addr.Addr().Unmap()
	if !ip.IsValid() {
		ip = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	network := "udp"
	if ip.Is4() {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, addr.Port())))
	if err != nil {
		return nil, fmt.Errorf("open the probe socket: %w", err)
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		err = errors.Join(dscp.Report(raw), dscp.Mark(conn, c.DSCP))
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("set up the probe socket: %w", err)
	}
	return conn, nil
}
