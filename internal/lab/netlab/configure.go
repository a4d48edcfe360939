package netlab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// configure gives the host its addresses and multicast route. It runs inside the host.
func (h *Host) configure() error {
	// Without duplicate detection, IPv6 link-local addresses are ready a second or two sooner.
	if err := os.WriteFile("/proc/sys/net/ipv6/conf/"+hostInterface+"/accept_dad", []byte("0"), 0); err != nil {
		return err
	}
	if _, err := bringUp("lo"); err != nil {
		return err
	}
	link, err := bringUp(h.Interface)
	if err != nil {
		return err
	}
	groups := network(netip.AddrFrom4([4]byte{224}), 4)
	return errors.Join(
		netlink.AddrAdd(link, &netlink.Addr{IPNet: network(h.IPv4, 24)}),
		netlink.AddrAdd(link, &netlink.Addr{IPNet: network(h.IPv6, 64), Flags: unix.IFA_F_NODAD}),
		netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: groups, Scope: netlink.SCOPE_LINK}))
}

func network(ip netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(bits, ip.BitLen())}
}

func bringUp(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("find %s: %w", name, err)
	}
	return link, netlink.LinkSetUp(link)
}

// awaitReady waits for the kernel, which activates links and addresses in the background.
func awaitReady() error {
	const patience = 10 * time.Second
	for start := time.Now(); time.Since(start) < patience; time.Sleep(time.Millisecond) {
		if ok, err := ready(); ok || err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
	}
	return fmt.Errorf("the lab's links did not come up within %s", patience)
}

func ready() (bool, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return false, err
	}
	for _, link := range links {
		if link.Type() != "veth" {
			continue
		}
		// Asking for one link makes the kernel act on its carrier now.
		if link, err = netlink.LinkByIndex(link.Attrs().Index); err != nil || link.Attrs().OperState != netlink.OperUp {
			return false, err
		}
		if link.Attrs().Name != hostInterface {
			continue
		}
		addresses, err := netlink.AddrList(link, netlink.FAMILY_V6)
		addresses = slices.DeleteFunc(addresses, func(a netlink.Addr) bool { return a.Flags&unix.IFA_F_TENTATIVE != 0 })
		if err != nil || len(addresses) < 2 { // the host's own and the link-local one
			return false, err
		}
	}
	return true, nil
}
