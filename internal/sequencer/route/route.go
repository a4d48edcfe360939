// Package route asks the kernel how packets would leave this host now, and why they would not.
// Interfaces are known by name, since one that is made again has a new index.
package route

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	headers4 = 20 + 8 // IP and UDP
	headers6 = 40 + 8
)

// ErrNone marks the lack of a route, as opposed to a fault of an interface.
var ErrNone = errors.New("there is no route")

// ErrGone marks the lack of an interface.
var ErrGone = errors.New("is gone")

// Table reads the routes and interfaces of one network namespace. Any goroutine may use it.
type Table struct{ kernel *netlink.Handle }

// Route is the way to one destination.
type Route struct {
	Index   int // of the interface
	Payload int // the most bytes of a UDP datagram that need no fragments
}

// Open returns the table of the calling thread's namespace.
func Open() (*Table, error) {
	kernel, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket to read the routes: %w; allow this process AF_NETLINK", err)
	}
	return &Table{kernel}, nil
}

// Close frees the table's socket.
func (t *Table) Close() { t.kernel.Close() }

// Find returns the route from an address of this host, which may be a wildcard, to a host or a
// group. It goes through the named interface, if there is a name. Its size takes in what the
// kernel has learnt of the path's MTU.
func (t *Table) Find(from, to netip.Addr, name string) (Route, error) {
	var options netlink.RouteGetOptions
	if name = cmp.Or(name, to.Zone()); name != "" {
		link, err := t.working(name)
		if err == nil && from.IsUnspecified() {
			err = t.checkAddressed(link, to)
		}
		if err != nil {
			return Route{}, err
		}
		options.OifIndex = link.Attrs().Index
	}
	if !from.IsUnspecified() {
		options.SrcAddr = from.AsSlice()
	}
	routes, err := t.kernel.RouteGetWithOptions(to.AsSlice(), &options)
	if err != nil || len(routes) == 0 {
		return Route{}, fmt.Errorf("%w from %s to %s (%w)", ErrNone, from, to, cmp.Or(err, error(unix.ENETUNREACH)))
	}
	link, err := t.kernel.LinkByIndex(routes[0].LinkIndex)
	if err != nil {
		return Route{}, fmt.Errorf("find the interface that leads to %s: %w", to, err)
	}
	headers, mtu := headers6, link.Attrs().MTU
	if to.Is4() {
		headers = headers4
	}
	return Route{link.Attrs().Index, min(mtu, cmp.Or(routes[0].MTU, mtu)) - headers}, check(link)
}

// Index returns the index that an interface has now, or 0 if it is gone, and why it cannot carry packets.
func (t *Table) Index(name string) (int, error) {
	link, err := t.working(name)
	if link == nil {
		return 0, err
	}
	return link.Attrs().Index, err
}

// Owner returns the interface that has an address, and why packets cannot arrive there.
func (t *Table) Owner(ip netip.Addr) (netlink.Link, error) {
	addresses, err := t.addresses(nil, ip)
	if err != nil {
		return nil, err
	}
	err = fmt.Errorf("no interface has the address %s; give it back with 'ip address add'", ip)
	for _, address := range addresses {
		if has, _ := netip.AddrFromSlice(address.IP); has.Unmap() != ip.WithZone("") && (!ip.IsLoopback() || !has.IsLoopback()) {
			continue
		}
		var link netlink.Link
		if link, err = t.kernel.LinkByIndex(address.LinkIndex); err != nil {
			err = fmt.Errorf("find the interface with %s: %w", ip, err)
		} else if err = check(link); err == nil {
			return link, nil
		}
	}
	return nil, err
}

func (t *Table) working(name string) (netlink.Link, error) {
	link, err := t.kernel.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return nil, fmt.Errorf("interface %s %w; make it again, or restart with another", name, ErrGone)
	} else if err != nil {
		return nil, fmt.Errorf("find interface %s: %w", name, err)
	}
	return link, check(link)
}

func check(link netlink.Link) error {
	switch attrs := link.Attrs(); {
	case attrs.Flags&net.FlagUp == 0:
		return fmt.Errorf("interface %[1]s is down; run 'ip link set dev %[1]s up'", attrs.Name)
	case attrs.RawFlags&unix.IFF_LOWER_UP == 0:
		return fmt.Errorf("interface %s has no carrier; check its cable and the switch's port", attrs.Name)
	}
	return nil
}

// checkAddressed finds the lack of an address, for which the kernel would borrow another network's.
func (t *Table) checkAddressed(link netlink.Link, to netip.Addr) error {
	addresses, err := t.addresses(link, to)
	if err == nil && len(addresses) == 0 {
		return fmt.Errorf("interface %s has no address to send from; give it one with 'ip address add'", link.Attrs().Name)
	}
	return err
}

// addresses lists the usable ones of like's IP version, on one link or with nil on all.
func (t *Table) addresses(link netlink.Link, like netip.Addr) (addresses []netlink.Addr, err error) {
	const tries = 5 // a change meanwhile spoils the list
	family := netlink.FAMILY_V6
	if like.Is4() {
		family = netlink.FAMILY_V4
	}
	for range tries {
		if addresses, err = t.kernel.AddrList(link, family); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	return slices.DeleteFunc(addresses, func(a netlink.Addr) bool { return a.Flags&unix.IFA_F_DADFAILED != 0 }), nil
}
