package setup

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"example.com/tommy/internal/config"
)

// ipv6Feed stands in for the default group on an interface without IPv4. Its scope is the site.
const ipv6Feed = "[ff15::77:1]:7410"

// networkValues returns the settings that follow from the interface.
func networkValues(options Options) (values, error) {
	device, err := net.InterfaceByName(options.Interface)
	if err != nil {
		return nil, fmt.Errorf("there is no interface %q; choose one that 'ip -brief address' lists", options.Interface)
	}
	addresses, err := device.Addrs()
	if err != nil {
		return nil, err
	}
	network, err := choose(addresses, options.Address)
	if err != nil {
		return nil, fmt.Errorf("%s %w", device.Name, err)
	}
	datapath := "af_xdp"
	if device.Flags&net.FlagLoopback != 0 {
		datapath = "udp"
	}
	chosen := values{
		"listen":          netip.AddrPortFrom(network.Addr(), config.Default().Listen.Port()).String(),
		"interface":       device.Name,
		"datapath":        cmp.Or(options.Datapath, datapath),
		"keys":            "keys",
		"rerequest.allow": []any{network.Masked().String()},
	}
	var feed []any
	for _, destination := range options.Feed {
		feed = append(feed, destination)
	}
	if feed == nil && network.Addr().Is6() {
		feed = []any{ipv6Feed}
	}
	if feed != nil {
		chosen["feed.destinations"] = feed
	}
	return chosen, nil
}

// choose returns the wanted address with its subnet; or else the first, IPv4 before IPv6.
func choose(addresses []net.Addr, wanted string) (netip.Prefix, error) {
	var usable []netip.Prefix
	only, _ := netip.ParseAddr(wanted)
	for _, address := range addresses {
		network, err := netip.ParsePrefix(address.String())
		needsZone := network.Addr().Is6() && network.Addr().IsLinkLocalUnicast()
		if err == nil && !needsZone && (wanted == "" || network.Addr() == only) {
			usable = append(usable, network)
		}
	}
	switch {
	case len(usable) > 0:
		return slices.MinFunc(usable, func(a, b netip.Prefix) int { return a.Addr().BitLen() - b.Addr().BitLen() }), nil
	case wanted != "":
		return netip.Prefix{}, fmt.Errorf("does not have the address %q; give one that 'ip -brief address' lists, with no port or prefix length", wanted)
	}
	return netip.Prefix{}, fmt.Errorf("has no address to listen on; give it one with 'ip address add'")
}
