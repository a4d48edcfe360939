// Package frame reads and writes the Ethernet, IP and UDP headers around a datagram.
package frame

import "net/netip"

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
