//go:build !linux || portable

package stamp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/dscp"
)

var errNoNIC = errors.New("a NIC's stamps need Linux")

// Kernel has no calls, since there is no NIC to model.
type Kernel any

// Socket stamps arrivals with SO_TIMESTAMP, to the microsecond, and departures with the process's
// clock. One goroutine calls Receive or Poll; Send and Close may come from anywhere.
type Socket struct {
	conn     *net.UDPConn
	data     [256]byte
	control  [128]byte
	arrivals [1]Packet
}

// Listen opens a socket.
func Listen(config Config) (*Socket, error) {
	if config.Timestamping == "hardware" {
		return nil, fmt.Errorf(`hardware timestamping: %w; set timestamping to "auto"`, errNoNIC)
	}
	conn, err := config.bind()
	if err != nil {
		return nil, err
	}
	s := &Socket{conn: conn}
	if err := s.onSocket(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMP, 1) }); err != nil {
		return nil, errors.Join(fmt.Errorf("turn on SO_TIMESTAMP for probes: %w", err), conn.Close())
	}
	return s, nil
}

// Sibling opens a socket on another port.
func (s *Socket) Sibling(config Config) (*Socket, error) { return Listen(config) }

func (s *Socket) onSocket(call func(fd int) error) error {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = call(int(fd)) })
	return errors.Join(closed, err)
}

// Detach does nothing: it is only a saving, for a sequencer.
func (s *Socket) Detach() error { return nil }

// Best is the best Kind that both directions have.
func (s *Socket) Best() Kind { return User }

// NoNIC says why the socket does without the NIC's stamps.
func (s *Socket) NoNIC() error { return errNoNIC }

// LocalAddr is the address that the socket is bound to.
func (s *Socket) LocalAddr() netip.AddrPort { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// SetDSCP changes the code point of what the socket sends.
func (s *Socket) SetDSCP(value int) error {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	return dscp.Set(raw, value)
}

// Close releases the socket and ends Receive.
func (s *Socket) Close() error { return s.conn.Close() }

// Receive waits for a datagram. It returns false once the socket is closed.
func (s *Socket) Receive() ([]Packet, bool) {
	size, controlSize, _, from, err := s.conn.ReadMsgUDPAddrPort(s.data[:], s.control[:])
	if errors.Is(err, net.ErrClosed) {
		return nil, false
	} else if err != nil {
		time.Sleep(time.Millisecond) // a lasting error must not spin
		return nil, true
	}
	stamp := arrival(s.control[:controlSize])
	s.arrivals[0] = Packet{s.data[:size], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), stamp, stamp, dscp.Parse(s.control[:controlSize])}
	return s.arrivals[:], true
}

func arrival(control []byte) Stamp {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		control = rest
		if header.Level == unix.SOL_SOCKET && header.Type == unix.SCM_TIMESTAMP {
			var at unix.Timeval
			if _, err := binary.Decode(data, binary.NativeEndian, &at); err == nil {
				return Stamp{clock.FromSystem(at.Nano()), Software}
			}
		}
	}
	return Stamp{clock.Now(), User}
}

// Poll returns a datagram if one has arrived, without waiting.
func (s *Socket) Poll() (packets []Packet) {
	peek := func(fd int) error {
		_, _, err := unix.Recvfrom(fd, s.data[:], unix.MSG_PEEK)
		return err
	}
	if s.onSocket(peek) == nil {
		packets, _ = s.Receive()
	}
	return packets
}

// Sent does nothing, since no better stamp follows the one that Send returns.
func (s *Socket) Sent(func(frame []byte, sent Stamp)) {}

// Send sends a datagram, and returns the time just before.
func (s *Socket) Send(data []byte, to netip.AddrPort, _ bool) (Stamp, error) {
	before := Stamp{clock.Now(), User}
	_, err := s.conn.WriteToUDPAddrPort(data, to)
	return before, err
}
