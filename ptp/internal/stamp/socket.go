package stamp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
)

// bufferBytes holds the replies and transmit stamps of a thousand clients at once.
const bufferBytes = 4 << 20

// Packet is a datagram and its stamp. Data is valid until the next call of the method that
// returned it.
type Packet struct {
	Data  []byte
	From  netip.AddrPort
	Stamp Stamp
}

// Socket is a stamping UDP socket. One goroutine calls Receive; calls of Send and Sent must
// not overlap each other; Close may come from anywhere.
type Socket struct {
	conn    *net.UDPConn
	raw     syscall.RawConn
	stamper stamper
	request []byte
	ipv4    bool

	received, sent *batch
	out            outgoing
}

// Listen opens a socket. The zero address means a free port on loopback.
func Listen(addr netip.AddrPort) (*Socket, error) {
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
	s := &Socket{conn: conn, stamper: kernelStamper{}, ipv4: ip.Is4()}
	s.request = transmitRequest(s.stamper)
	s.received, s.sent = newBatch(0), newBatch(unix.MSG_ERRQUEUE)
	if err := s.configure(); err != nil {
		conn.Close()
		return nil, fmt.Errorf("turn on SO_TIMESTAMPING for probes (needs Linux 5.1 or later): %w", err)
	}
	return s, nil
}

func (s *Socket) configure() (err error) {
	if s.raw, err = s.conn.SyscallConn(); err != nil {
		return err
	}
	var failed error
	err = s.raw.Control(func(fd uintptr) {
		growBuffer(int(fd), unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
		growBuffer(int(fd), unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
		failed = s.stamper.enable(int(fd))
	})
	return errors.Join(err, failed)
}

// growBuffer takes what the process may have; a small buffer only loses probes in a burst.
func growBuffer(fd, privileged, plain int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, privileged, bufferBytes) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, bufferBytes)
	}
}

// LocalAddr is the address that the socket is bound to.
func (s *Socket) LocalAddr() netip.AddrPort { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// Close releases the socket and ends Receive.
func (s *Socket) Close() error { return s.conn.Close() }

// Receive sleeps until the socket has news, and returns the datagrams that arrived: none if
// the news is a transmit stamp. It returns false once the socket is closed.
func (s *Socket) Receive() ([]Packet, bool) {
	b := s.received
	b.count = 0
	if err := s.raw.Read(b.await); errors.Is(err, net.ErrClosed) {
		return nil, false
	} else if err != nil {
		// Go refuses to wait on a socket whose last event was only its error queue.
		time.Sleep(time.Millisecond)
		_ = s.raw.Control(b.read) // the next call reports a closed socket
	}
	packets := b.packets[:b.count]
	for i := range packets {
		data, control := b.message(i)
		stamp, ok := find(s.stamper, control)
		if !ok {
			stamp = Stamp{clock.Now(), User}
		}
		packets[i] = Packet{data, addrPort(&b.names[i]), stamp}
	}
	return packets, true
}

// Sent passes each waiting transmit stamp to use, with the frame that it belongs to, whose
// last bytes are the datagram. Unlike the kernel's counter, the content still tells
// stamps apart after a failed send.
func (s *Socket) Sent(use func(frame []byte, sent Stamp)) {
	for b := s.sent; s.raw.Control(b.read) == nil; {
		for i := range b.count {
			frame, control := b.message(i)
			if stamp, ok := find(s.stamper, control); ok {
				use(frame, stamp)
			}
		}
		if b.count < batchSize {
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
