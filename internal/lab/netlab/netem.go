package netlab

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// Impair has the switch delay, lose, double or reorder what it sends to a host. It must be the
// switch, because AF_XDP sends past its own host's queueing discipline.
func (l *Lab) Impair(to *Host, faults netlink.NetemQdiscAttrs) error {
	return l.owned[len(l.Hosts)].Do(func() error {
		port, err := netlink.LinkByName(portName(slices.Index(l.Hosts, to)))
		if err != nil {
			return err
		}
		return netlink.QdiscReplace(netlink.NewNetem(netlink.QdiscAttrs{LinkIndex: port.Attrs().Index, Parent: netlink.HANDLE_ROOT}, faults))
	})
}
