package rerequest

import (
	"errors"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/route"
)

// sizeLifetime is how long a route's MTU is believed.
const sizeLifetime = int64(time.Second)

// sizes remembers the largest reply that reaches each subscriber in one piece.
type sizes struct {
	routes   *route.Table
	known    map[netip.Addr]int
	forgetAt int64
}

func (s *sizes) between(local, subscriber netip.Addr, now int64) int {
	if now >= s.forgetAt || len(s.known) == maxSources {
		clear(s.known)
		s.forgetAt = now + sizeLifetime
	}
	size, ok := s.known[subscriber]
	if !ok {
		size = mold.MaxPacket
		if way, err := s.routes.Find(local, subscriber, ""); err == nil { // or else the send fails, and is counted
			size = way.Payload
		}
		s.known[subscriber] = size
	}
	return size
}

// shorten drops the messages that take a reply over size, but never the first.
func shorten(reply []byte, size int) []byte {
	header, err := mold.ParseHeader(reply)
	if err != nil || len(reply) <= max(size, mold.HeaderSize) {
		return reply
	}
	blocks := reply[mold.HeaderSize:]
	length, count := mold.Fit(blocks, size-mold.HeaderSize, mold.MaxBlocks)
	if count == 0 {
		length, count = mold.Fit(blocks, len(blocks), 1)
	}
	header.Count = uint16(count)
	mold.AppendHeader(reply[:0], header)
	return reply[:mold.HeaderSize+length]
}

// learnAddressAsked has the kernel tell a wildcard socket where each request was sent. A connected
// socket, or a firewall, drops a reply that comes from any other address.
func learnAddressAsked(conn *net.UDPConn, local netip.Addr) error {
	level, name := unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO // covers the socket's IPv4 too
	if local.Is4() {
		level, name = unix.IPPROTO_IP, unix.IP_PKTINFO
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var refusal error
	err = raw.Control(func(fd uintptr) { refusal = unix.SetsockoptInt(int(fd), level, name, 1) })
	return errors.Join(err, refusal)
}

// turnAround makes a request's control message that of its reply: the same local address, and
// whichever interface the routes choose. It returns that address, or otherwise if there is none.
func turnAround(control []byte, otherwise netip.Addr) netip.Addr {
	switch start := unix.CmsgLen(0); {
	case len(control) >= unix.CmsgLen(unix.SizeofInet6Pktinfo):
		info := (*unix.Inet6Pktinfo)(unsafe.Pointer(&control[start]))
		local := netip.AddrFrom16(info.Addr).Unmap()
		if local.Is4() || !local.IsLinkLocalUnicast() {
			info.Ifindex = 0
		}
		return local
	case len(control) >= unix.CmsgLen(unix.SizeofInet4Pktinfo):
		info := (*unix.Inet4Pktinfo)(unsafe.Pointer(&control[start]))
		info.Ifindex = 0
		return netip.AddrFrom4(info.Spec_dst)
	}
	return otherwise
}
