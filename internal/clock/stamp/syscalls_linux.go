//go:build !portable

package stamp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock/nicclock"
)

const (
	batchSize   = 32
	frameBytes  = 256 // a probe with every header that the error queue puts before it
	controlSize = 192
)

// Kernel is every call that bears on stamps, so that a test can put a model of a NIC there.
type Kernel interface {
	Device(name string) nicclock.Device
	// Stamp sets a socket's SO_TIMESTAMPING flags, and returns the calls for that socket.
	Stamp(fd, flags int) (Calls, error)
}

// Calls moves one socket's datagrams. None of them blocks.
type Calls interface {
	Send(fd int, data, control []byte, to unix.Sockaddr) error
	// Receive reads some arrivals, or with MSG_ERRQUEUE some transmit stamps. They are valid
	// until the next call with the same flags.
	Receive(fd, flags int) []Message
}

// Message is a datagram and its control messages.
type Message struct {
	Data, Control []byte
	From          netip.AddrPort
}

// Linux is the real Kernel.
type Linux struct{}

// Device implements Kernel.
func (Linux) Device(name string) nicclock.Device { return nicclock.Interface(name) }

// Stamp implements Kernel.
func (Linux) Stamp(fd, flags int) (Calls, error) {
	return linuxCalls{newBatch(), newBatch()}, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING_NEW, flags)
}

type linuxCalls struct{ received, sent *batch }

func (linuxCalls) Send(fd int, data, control []byte, to unix.Sockaddr) error {
	return unix.Sendmsg(fd, data, control, to, unix.MSG_DONTWAIT)
}

func (c linuxCalls) Receive(fd, flags int) []Message {
	if flags&unix.MSG_ERRQUEUE != 0 {
		return c.sent.receive(fd, flags)
	}
	return c.received.receive(fd, flags)
}

// batch is the memory of one recvmmsg call.
type batch struct {
	headers [batchSize]struct {
		unix.Msghdr
		length uint32
	}
	vectors  [batchSize]unix.Iovec
	controls [batchSize][controlSize]byte
	frames   [batchSize][frameBytes]byte
	names    [batchSize]unix.RawSockaddrInet6
	messages [batchSize]Message
}

func newBatch() *batch {
	b := new(batch)
	for i := range b.headers {
		b.vectors[i].Base = &b.frames[i][0]
		b.vectors[i].SetLen(frameBytes)
		h := &b.headers[i]
		h.Name, h.Iov, h.Control = (*byte)(unsafe.Pointer(&b.names[i])), &b.vectors[i], &b.controls[i][0]
		h.SetIovlen(1)
	}
	return b
}

func (b *batch) receive(fd, flags int) []Message {
	for i := range b.headers {
		b.headers[i].Namelen = unix.SizeofSockaddrInet6
		b.headers[i].SetControllen(controlSize)
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&b.headers)),
		batchSize, uintptr(flags)|unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return nil
	}
	for i := range n {
		h := &b.headers[i]
		b.messages[i] = Message{b.frames[i][:h.length], b.controls[i][:h.Controllen], addrPort(&b.names[i])}
	}
	return b.messages[:n]
}

// queue reads a socket's arrivals or its transmit stamps.
type queue struct {
	messages []Message
	// Made once, because a closure passed to syscall.RawConn is allocated.
	read  func(fd uintptr)
	await func(fd uintptr) bool
}

func newQueue(calls Calls, flags int) *queue {
	q := new(queue)
	q.read = func(fd uintptr) { q.messages = calls.Receive(int(fd), flags) }
	q.await = func(fd uintptr) bool {
		q.read(fd)
		return len(q.messages) > 0 || hasTransmitStamp(fd)
	}
	return q
}

func hasTransmitStamp(fd uintptr) bool {
	poll, noWait := unix.PollFd{Fd: int32(fd)}, unix.Timespec{}
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
	return poll.Revents&unix.POLLERR != 0
}

func addrPort(name *unix.RawSockaddrInet6) netip.AddrPort {
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&name.Port))[:])
	if name.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(name)).Addr), port)
	}
	ip := netip.AddrFrom16(name.Addr).Unmap()
	if name.Scope_id != 0 {
		ip = ip.WithZone(strconv.Itoa(int(name.Scope_id)))
	}
	return netip.AddrPortFrom(ip, port)
}

// outgoing is the memory of one sendmsg call.
type outgoing struct {
	data, control []byte
	to            unix.Sockaddr
	to4           unix.SockaddrInet4
	to6           unix.SockaddrInet6
	err           error
	write         func(fd uintptr)
}

func newOutgoing(calls Calls) *outgoing {
	o := new(outgoing)
	o.write = func(fd uintptr) { o.err = calls.Send(int(fd), o.data, o.control, o.to) }
	return o
}

func (o *outgoing) prepare(data, control []byte, to netip.AddrPort, ipv4 bool) (err error) {
	o.data, o.control = data, control
	switch ip := to.Addr().Unmap(); {
	case !ip.IsValid() || ipv4 && !ip.Is4():
		return unix.EAFNOSUPPORT
	case ipv4:
		o.to4.Addr, o.to4.Port, o.to = ip.As4(), int(to.Port()), &o.to4
	default:
		o.to6.Addr, o.to6.Port, o.to = ip.As16(), int(to.Port()), &o.to6
		o.to6.ZoneId, err = zoneIndex(ip.Zone())
	}
	return err
}

func zoneIndex(zone string) (uint32, error) {
	if zone == "" {
		return 0, nil
	}
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index), nil
	}
	link, err := net.InterfaceByName(zone)
	if err != nil {
		return 0, err
	}
	return uint32(link.Index), nil
}
