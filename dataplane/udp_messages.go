package dataplane

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// messages is the argument of recvmmsg or sendmmsg, with all that it points to.
type messages struct {
	headers [udpBurst]messageHeader
	parts   [udpBurst]messageParts
	vectors [udpBurst]unix.Iovec // one for each datagram
}

// messageHeader is the kernel's struct mmsghdr.
type messageHeader struct {
	unix.Msghdr
	length uint32
}

// messageParts has room for IPv6. The IPv4 structures are smaller and lie over the same bytes.
type messageParts struct {
	name    unix.RawSockaddrInet6
	segment segmentControl // sent only with a train
	control unix.Cmsghdr
	info    unix.Inet6Pktinfo
	_       [4]byte // control messages are padded to a word
}

// segmentControl has the kernel cut a message into datagrams of one size.
type segmentControl struct {
	unix.Cmsghdr
	size uint16
}

func (p *messageParts) name4() *unix.RawSockaddrInet4 {
	return (*unix.RawSockaddrInet4)(unsafe.Pointer(&p.name))
}

func (p *messageParts) info4() *unix.Inet4Pktinfo {
	return (*unix.Inet4Pktinfo)(unsafe.Pointer(&p.info))
}

func (m *messages) setPayload(i int, data []byte) {
	m.vectors[i].Base = unsafe.SliceData(data)
	m.vectors[i].SetLen(len(data))
}

// carry gives an addressed message the datagrams from first on.
func (m *messages) carry(i, first int, train []Packet) {
	header, parts := &m.headers[i], &m.parts[i]
	for j := range train {
		m.setPayload(first+j, train[j].Data)
	}
	header.Iov, header.Control = &m.vectors[first], (*byte)(unsafe.Pointer(&parts.control))
	header.SetIovlen(len(train))
	if len(train) > 1 {
		parts.segment = segmentControl{unix.Cmsghdr{Level: unix.IPPROTO_UDP, Type: unix.UDP_SEGMENT}, uint16(len(train[0].Data))}
		parts.segment.SetLen(unix.CmsgLen(2))
		header.Control = (*byte)(unsafe.Pointer(&parts.segment))
		header.SetControllen(int(header.Controllen) + unix.CmsgSpace(2))
	}
}

// datagrams returns how many the first count messages carry.
func (m *messages) datagrams(count int) (total int) {
	for i := range count {
		total += int(m.headers[i].Iovlen)
	}
	return total
}

// link points each header at its parts.
func (m *messages) link() {
	for i := range m.headers {
		header, parts := &m.headers[i], &m.parts[i]
		header.Name = (*byte)(unsafe.Pointer(&parts.name))
		header.Control = (*byte)(unsafe.Pointer(&parts.control))
		header.Iov = &m.vectors[i]
		header.SetIovlen(1)
	}
}

// expect restores the sizes that the kernel overwrites on receiving.
func (m *messages) expect(i int, packetInfo bool) {
	m.headers[i].Namelen = unix.SizeofSockaddrInet6
	if packetInfo {
		m.headers[i].SetControllen(unix.CmsgSpace(unix.SizeofInet6Pktinfo))
	}
}

func (m *messages) sender(i int) Addr {
	parts := &m.parts[i]
	var peer, local netip.Addr
	var scope uint32
	if parts.name.Family == unix.AF_INET {
		peer, local = netip.AddrFrom4(parts.name4().Addr), netip.AddrFrom4(parts.info4().Spec_dst)
	} else {
		peer, local = netip.AddrFrom16(parts.name.Addr).Unmap(), netip.AddrFrom16(parts.info.Addr).Unmap()
		scope = parts.name.Scope_id
	}
	if m.headers[i].Controllen == 0 {
		local = netip.Addr{}
	}
	return Addr{AddrPort: netip.AddrPortFrom(peer, networkOrder(parts.name.Port)), local: local, scope: scope}
}

func (m *messages) address4(i int, to *Addr) {
	parts := &m.parts[i]
	*parts.name4() = unix.RawSockaddrInet4{Family: unix.AF_INET, Port: networkOrder(to.Port()), Addr: to.Addr().As4()}
	m.headers[i].Namelen = unix.SizeofSockaddrInet4
	m.headers[i].SetControllen(0)
	if to.local.Is4() {
		*parts.info4() = unix.Inet4Pktinfo{Spec_dst: to.local.As4()}
		m.setControl(i, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
	}
}

func (m *messages) address6(i int, to *Addr, defaultScope uint32) {
	parts := &m.parts[i]
	parts.name = unix.RawSockaddrInet6{
		Family:   unix.AF_INET6,
		Port:     networkOrder(to.Port()),
		Addr:     to.Addr().As16(),
		Scope_id: cmp.Or(to.scope, defaultScope),
	}
	m.headers[i].Namelen = unix.SizeofSockaddrInet6
	m.headers[i].SetControllen(0)
	if to.local.IsValid() {
		parts.info = unix.Inet6Pktinfo{Addr: to.local.As16()}
		m.setControl(i, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
	}
}

func (m *messages) setControl(i int, level, kind int32, size int) {
	control := &m.parts[i].control
	control.Level, control.Type = level, kind
	control.SetLen(unix.CmsgLen(size))
	m.headers[i].SetControllen(unix.CmsgSpace(size))
}

// networkOrder converts a port to or from the byte order of a socket address.
func networkOrder(port uint16) uint16 {
	var b [2]byte
	binary.BigEndian.PutUint16(b[:], port)
	return binary.NativeEndian.Uint16(b[:])
}
