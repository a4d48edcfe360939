package netlab

import (
	"fmt"
	"net/netip"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// VLAN is a host's device on an 802.1Q network.
type VLAN struct {
	Interface  string
	IPv4, IPv6 netip.Addr
}

// AddVLAN joins the host to a tagged network, with the last byte of its own addresses.
func (h *Host) AddVLAN(id uint8) (VLAN, error) {
	number := h.IPv4.As4()[3]
	vlan := VLAN{
		Interface: fmt.Sprintf("%s.%d", h.Interface, id),
		IPv4:      netip.AddrFrom4([4]byte{10, 77, id, number}),
		IPv6:      netip.AddrFrom16([16]byte{0: 0xFD, 1: 0x77, 7: id, 15: number}),
	}
	return vlan, h.Do(func() error {
		parent, err := netlink.LinkByName(h.Interface)
		if err != nil {
			return err
		}
		link := &netlink.Vlan{LinkAttrs: netlink.NewLinkAttrs(), VlanId: int(id)}
		link.Name, link.ParentIndex = vlan.Interface, parent.Attrs().Index
		if err := netlink.LinkAdd(link); err != nil {
			return err
		}
		if err := netlink.LinkSetUp(link); err != nil {
			return err
		}
		if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: network(vlan.IPv4, 24)}); err != nil {
			return err
		}
		return netlink.AddrAdd(link, &netlink.Addr{IPNet: network(vlan.IPv6, 64), Flags: unix.IFA_F_NODAD})
	})
}

// StopTagOffload is ethtool -K rxvlan off txvlan off. Until the sender has done so, veth carries
// a tag beside its frame, where XDP does not see it, as a NIC that strips tags does.
func (h *Host) StopTagOffload() error {
	return h.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		request := struct {
			name [unix.IFNAMSIZ]byte
			data *[2]uint32 // the command, and the offloads to keep
			_    [16]byte
		}{data: &[2]uint32{unix.ETHTOOL_SFLAGS, 0}}
		copy(request.name[:], h.Interface)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return fmt.Errorf("turn off the tag offload of %s: %w", h.Interface, errno)
		}
		return nil
	})
}
