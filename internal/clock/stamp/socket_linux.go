//go:build !portable

package stamp

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/dscp"
)

// bufferBytes holds the replies and transmit stamps of a thousand clients at once.
const bufferBytes = 4 << 20

// Socket is a stamping UDP socket. One goroutine calls Receive or Poll; calls of Send and Sent must
// not overlap each other; Close may come from anywhere.
type Socket struct {
	file    io.Closer
	local   netip.AddrPort
	raw     syscall.RawConn
	nic     *nic
	noNIC   error
	sibling bool // nic is another socket's
	request []byte
	ipv4    bool

	received, sent *queue
	arrivals       []Packet
	out            *outgoing
}

// Listen opens a socket.
func Listen(config Config) (*Socket, error) {
	conn, err := config.bind()
	if err != nil {
		return nil, err
	}
	if config.Kernel == nil {
		config.Kernel = Linux{}
	}
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort()
	s := &Socket{file: conn, local: local, ipv4: local.Addr().Is4()}
	if err := s.openNIC(config); err != nil {
		conn.Close()
		return nil, err
	}
	if err := s.configure(conn, config.Kernel); err != nil {
		s.Close()
		return nil, fmt.Errorf("turn on SO_TIMESTAMPING for probes (needs Linux 5.1 or later): %w", err)
	}
	return s, nil
}

// Sibling opens a socket on another port, with the same stamps. It is for a small share of the
// traffic, so it keeps the kernel's usual buffers. It must not be read once s is closed.
func (s *Socket) Sibling(config Config) (*Socket, error) {
	conn, err := config.bind()
	if err != nil {
		return nil, err
	}
	sibling := &Socket{file: conn, local: conn.LocalAddr().(*net.UDPAddr).AddrPort(), ipv4: s.ipv4, nic: s.nic, noNIC: s.noNIC, sibling: true}
	if err := sibling.configure(conn, cmp.Or[Kernel](config.Kernel, Linux{})); err != nil {
		return nil, errors.Join(fmt.Errorf("turn on SO_TIMESTAMPING for probes: %w", err), conn.Close())
	}
	return sibling, nil
}

func (s *Socket) configure(conn *net.UDPConn, kernel Kernel) (err error) {
	if s.raw, err = conn.SyscallConn(); err != nil {
		return err
	}
	var calls Calls
	var failed error
	socketFlags, transmitFlags := flags(s.Best())
	err = s.raw.Control(func(fd uintptr) {
		if !s.sibling {
			growBuffer(int(fd), unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
			growBuffer(int(fd), unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
		}
		calls, failed = kernel.Stamp(int(fd), socketFlags)
	})
	s.request = transmitRequest(transmitFlags)
	s.received, s.sent, s.out = newQueue(calls, 0), newQueue(calls, unix.MSG_ERRQUEUE), newOutgoing(calls)
	return errors.Join(err, failed)
}

// growBuffer takes what the process may have; a small buffer only loses probes in a burst.
func growBuffer(fd, privileged, plain int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, privileged, bufferBytes) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, bufferBytes)
	}
}

// Detach takes a new socket out of Go's poller, for an owner that calls Poll on a timer and
// never Receive. Stamps do not depend on when they are read, and a socket in the poller
// wakes a thread for every datagram and stamp, which costs more than the datagram.
func (s *Socket) Detach() error {
	var fd int
	var failed error
	err := s.raw.Control(func(old uintptr) { fd, failed = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(err, failed); err != nil {
		return err
	}
	// Go polls only non-blocking files. Every call here passes MSG_DONTWAIT.
	err = errors.Join(s.file.Close(), unix.SetNonblock(fd, false))
	file := os.NewFile(uintptr(fd), "probe socket")
	s.file = file
	s.raw, failed = file.SyscallConn()
	return errors.Join(err, failed)
}

// Best is the best Kind that the socket asks for.
func (s *Socket) Best() Kind {
	if s.nic != nil {
		return Hardware
	}
	return Software
}

// NoNIC says why "auto" did without the NIC's stamps, if it did.
func (s *Socket) NoNIC() error { return s.noNIC }

// LocalAddr is the address that the socket is bound to.
func (s *Socket) LocalAddr() netip.AddrPort { return s.local }

// SetDSCP changes the code point of what the socket sends.
func (s *Socket) SetDSCP(value int) error { return dscp.Set(s.raw, value) }

// Close releases the socket and ends Receive.
func (s *Socket) Close() error {
	if s.sibling {
		return s.file.Close()
	}
	return s.nic.close(s.file.Close())
}

// Receive sleeps until the socket has news, and returns the datagrams that arrived: none if
// the news is a transmit stamp. It returns false once the socket is closed.
func (s *Socket) Receive() ([]Packet, bool) {
	if err := s.raw.Read(s.received.await); errors.Is(err, net.ErrClosed) {
		return nil, false
	} else if err != nil {
		// Go refuses to wait on a socket whose last event was only its error queue.
		time.Sleep(time.Millisecond)
		return s.Poll(), true
	}
	return s.packets(), true
}

// Poll returns some of the datagrams that have arrived, without waiting.
func (s *Socket) Poll() []Packet {
	if s.raw.Control(s.received.read) != nil {
		return nil
	}
	return s.packets()
}

func (s *Socket) packets() []Packet {
	s.nic.mark(s.received.messages)
	s.arrivals = s.arrivals[:0]
	for _, m := range s.received.messages {
		host := Stamp{Kind: Software}
		if host.Time, _ = find(m.Control); host.Time == 0 {
			host = Stamp{clock.Now(), User}
		}
		stamp, ok := s.nic.best(m.Control)
		if !ok {
			stamp = host
		}
		s.arrivals = append(s.arrivals, Packet{m.Data, m.From, stamp, host, dscp.Parse(m.Control)})
	}
	return s.arrivals
}

// Sent passes each waiting transmit stamp to use, with the frame that it belongs to, whose
// last bytes are the datagram. Unlike the kernel's counter, the content still tells
// stamps apart after a failed send. A datagram may get two: the kernel's and the NIC's.
func (s *Socket) Sent(use func(frame []byte, sent Stamp)) {
	for q := s.sent; s.raw.Control(q.read) == nil; {
		s.nic.mark(q.messages)
		for _, m := range q.messages {
			if stamp, ok := s.nic.best(m.Control); ok {
				use(m.Data, stamp)
			}
		}
		if len(q.messages) < batchSize {
			return
		}
	}
}

// Send sends a datagram without blocking. It returns the time just before; if stamped, a
// better one follows through Sent.
func (s *Socket) Send(data []byte, to netip.AddrPort, stamped bool) (Stamp, error) {
	var control []byte
	if stamped {
		control = s.request
	}
	if err := s.out.prepare(data, control, to, s.ipv4); err != nil {
		return Stamp{}, err
	}
	before := Stamp{clock.Now(), User}
	if err := s.raw.Control(s.out.write); err != nil {
		return before, err
	}
	return before, s.out.err
}
