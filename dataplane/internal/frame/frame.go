// Package frame reads and writes the Ethernet, IP and UDP headers around a datagram.
package frame

import (
	"encoding/binary"
	"net/netip"
)

const (
	macSize      = 6
	tagSize      = 4
	maxTags      = 2
	ethernetSize = 14
	ipv4Size     = 20
	ipv6Size     = 40
	udpSize      = 8

	typeIPv4       = 0x0800
	typeIPv6       = 0x86DD
	typeVLAN       = 0x8100 // 802.1Q
	typeServiceTag = 0x88A8 // 802.1ad

	protocolHopOptions         = 0
	protocolUDP                = 17
	protocolDestinationOptions = 60
)

// MAC is an Ethernet address.
type MAC [macSize]byte

// Link is the way to a peer on Ethernet.
type Link struct {
	// Tags are the VLAN tags, outermost first: type in the upper half, priority and id in
	// the lower. Zero is no tag.
	Tags [maxTags]uint32
	// Peer is the peer's address, or its router's.
	Peer MAC
}

// Route is all that the headers say, seen from this host.
type Route struct {
	Local, Peer netip.AddrPort
	Link        Link
}

// GroupMAC is the Ethernet address of a multicast group (RFC 1112 section 6.4, RFC 2464 section 7).
func GroupMAC(group netip.Addr) MAC {
	b := group.As16()
	if group.Is4() {
		return MAC{0x01, 0x00, 0x5E, b[13] & 0x7F, b[14], b[15]}
	}
	return MAC{0x33, 0x33, b[12], b[13], b[14], b[15]}
}

// Parse returns the UDP payload of a received frame and fills in its route. It reports false
// for anything but one whole datagram. It verifies no checksum: virtual devices leave them
// unfinished, and the datagram's own MAC is the stronger check.
func Parse(frame []byte, route *Route) (payload []byte, ok bool) {
	if len(frame) < ethernetSize {
		return nil, false
	}
	route.Link.Tags = [maxTags]uint32{}
	copy(route.Link.Peer[:], frame[macSize:2*macSize])
	rest := frame[2*macSize:]
	kind := binary.BigEndian.Uint16(rest)
	for i := 0; i < maxTags && (kind == typeVLAN || kind == typeServiceTag) && len(rest) >= tagSize+2; i++ {
		route.Link.Tags[i] = binary.BigEndian.Uint32(rest)
		rest = rest[tagSize:]
		kind = binary.BigEndian.Uint16(rest)
	}

	var udp []byte
	var peer, local netip.Addr
	switch ip := rest[2:]; {
	case kind == typeIPv4 && len(ip) >= ipv4Size:
		udp, peer, local = insideIPv4(ip), netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	case kind == typeIPv6 && len(ip) >= ipv6Size:
		udp, peer, local = insideIPv6(ip), netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
	}
	// A reply to a group, or to an IPv4 host named in IPv6, would not go where the frame came from.
	if len(udp) < udpSize || peer.IsMulticast() || peer.Is4In6() {
		return nil, false
	}
	length := int(binary.BigEndian.Uint16(udp[4:]))
	if length < udpSize || length > len(udp) {
		return nil, false
	}
	route.Peer = netip.AddrPortFrom(peer, binary.BigEndian.Uint16(udp))
	route.Local = netip.AddrPortFrom(local, binary.BigEndian.Uint16(udp[2:]))
	return udp[udpSize:length:length], true
}

// insideIPv4 returns the UDP datagram in an IPv4 packet, or nil.
func insideIPv4(ip []byte) []byte {
	const moreFragmentsAndOffset = 0x3FFF
	start, end := int(ip[0]&0x0F)*4, int(binary.BigEndian.Uint16(ip[2:]))
	fragment := binary.BigEndian.Uint16(ip[6:])&moreFragmentsAndOffset != 0
	if ip[0]>>4 != 4 || ip[9] != protocolUDP || fragment || start < ipv4Size || start > end || end > len(ip) {
		return nil
	}
	return ip[start:end]
}

// insideIPv6 returns the UDP datagram in an IPv6 packet, after at most one header of options, or nil.
func insideIPv6(ip []byte) []byte {
	start, end := ipv6Size, ipv6Size+int(binary.BigEndian.Uint16(ip[4:]))
	if ip[0]>>4 != 6 || end > len(ip) {
		return nil
	}
	next := ip[6]
	if (next == protocolHopOptions || next == protocolDestinationOptions) && start+2 <= end {
		next, start = ip[start], start+8+8*int(ip[start+1])
	}
	if next != protocolUDP || start > end {
		return nil
	}
	return ip[start:end]
}
