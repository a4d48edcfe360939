package stamp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	batchSize   = 32
	frameBytes  = 256 // a probe with every header that the error queue puts before it
	controlSize = 192
)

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
	packets  [batchSize]Packet
	count    int

	// Made once, because a closure passed to syscall.RawConn is allocated.
	read  func(fd uintptr)
	await func(fd uintptr) bool
}

func newBatch(flags uintptr) *batch {
	b := new(batch)
	for i := range b.headers {
		b.vectors[i].Base = &b.frames[i][0]
		b.vectors[i].SetLen(frameBytes)
		h := &b.headers[i]
		h.Name, h.Iov, h.Control = (*byte)(unsafe.Pointer(&b.names[i])), &b.vectors[i], &b.controls[i][0]
		h.SetIovlen(1)
	}
	b.read = func(fd uintptr) { b.receive(fd, flags) }
	b.await = func(fd uintptr) bool {
		b.receive(fd, flags)
		return b.count > 0 || hasTransmitStamp(fd)
	}
	return b
}

func (b *batch) receive(fd, flags uintptr) {
	for i := range b.headers {
		b.headers[i].Namelen = unix.SizeofSockaddrInet6
		b.headers[i].SetControllen(controlSize)
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&b.headers)),
		batchSize, flags|unix.MSG_DONTWAIT, 0, 0)
	if b.count = int(n); errno != 0 {
		b.count = 0
	}
}

func hasTransmitStamp(fd uintptr) bool {
	poll, noWait := unix.PollFd{Fd: int32(fd)}, unix.Timespec{}
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
	return poll.Revents&unix.POLLERR != 0
}

func (b *batch) message(i int) (data, control []byte) {
	return b.frames[i][:b.headers[i].length], b.controls[i][:b.headers[i].Controllen]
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

func (o *outgoing) prepare(data, control []byte, to netip.AddrPort, ipv4 bool) (err error) {
	if o.write == nil {
		o.write = func(fd uintptr) { o.err = unix.Sendmsg(int(fd), o.data, o.control, o.to, unix.MSG_DONTWAIT) }
	}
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
