package doctor

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock/nicclock"
	"example.com/tommy/internal/config"
)

// From the kernel's linux/netdev.h, which package unix lacks.
const (
	netdevGet      = 1 // NETDEV_CMD_DEV_GET
	netdevIndex    = 1 // NETDEV_A_DEV_IFINDEX
	netdevFeatures = 3 // NETDEV_A_DEV_XDP_FEATURES
	xdpRedirect    = 2 // NETDEV_XDP_ACT_REDIRECT
	xdpZeroCopy    = 8 // NETDEV_XDP_ACT_XSK_ZEROCOPY
)

func findLink(settings *config.Config) (netlink.Link, error) {
	ip := settings.Listen.Addr()
	name := cmp.Or(settings.Interface, ip.Zone())
	if name == "" && ip.IsLoopback() {
		name = "lo"
	}
	if name != "" {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return nil, fmt.Errorf("find interface %q: %w: choose one that ip link lists", name, err)
		}
		return link, nil
	}
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return nil, fmt.Errorf("list this host's addresses: %w", err)
	}
	for _, address := range addresses {
		if address.IP.Equal(ip.AsSlice()) {
			return netlink.LinkByIndex(address.LinkIndex)
		}
	}
	return nil, fmt.Errorf("no interface has the address %s: name one with --interface", ip)
}

func describeLink(attrs *netlink.LinkAttrs) Link {
	link := Link{
		Name: attrs.Name, MTU: attrs.MTU, Ethernet: attrs.EncapType == "ether",
		Up: attrs.Flags&net.FlagUp != 0, Carrier: attrs.RawFlags&unix.IFF_LOWER_UP != 0,
		Loopback: attrs.Flags&net.FlagLoopback != 0, Multicast: attrs.Flags&net.FlagMulticast != 0,
	}
	index := nl.Uint32Attr(uint32(attrs.Index))

	answer, err := ask("netdev", netdevGet, nl.NewRtAttr(netdevIndex, index))
	link.Native, link.ZeroCopy, link.FeaturesErr = answer[netdevFeatures]&xdpRedirect != 0, answer[netdevFeatures]&xdpZeroCopy != 0, err

	header := nl.NewRtAttr(unix.ETHTOOL_A_CHANNELS_HEADER|unix.NLA_F_NESTED, nil)
	header.AddRtAttr(unix.ETHTOOL_A_HEADER_DEV_INDEX, index)
	answer, err = ask("ethtool", unix.ETHTOOL_MSG_CHANNELS_GET, header)
	if !errors.Is(err, unix.EOPNOTSUPP) { // a driver with one queue need not answer
		link.QueuesErr = err
	}
	combined := answer[unix.ETHTOOL_A_CHANNELS_COMBINED_COUNT]
	link.Queues, link.Combined = max(int(combined+answer[unix.ETHTOOL_A_CHANNELS_RX_COUNT]), 1), combined > 0
	return link
}

// ask makes a request of a generic netlink family, and returns the integers in the answer.
func ask(familyName string, command uint8, about *nl.RtAttr) (map[uint16]uint64, error) {
	family, err := netlink.GenlFamilyGet(familyName)
	if err != nil {
		return nil, fmt.Errorf("no netlink family %s: %w", familyName, err)
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData(append([]byte{command, uint8(family.Version), 0, 0}, about.Serialize()...))
	messages, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return nil, err
	}
	answer := map[uint16]uint64{}
	for _, message := range messages {
		attributes, err := nl.ParseRouteAttr(message[nl.SizeofGenlmsg:])
		if err != nil {
			return nil, err
		}
		for _, a := range attributes {
			switch len(a.Value) {
			case 4:
				answer[a.Attr.Type] = uint64(binary.NativeEndian.Uint32(a.Value))
			case 8:
				answer[a.Attr.Type] = binary.NativeEndian.Uint64(a.Value)
			}
		}
	}
	return answer, nil
}

func attachedProgram(attrs *netlink.LinkAttrs) Program {
	if attrs.Xdp == nil || attrs.Xdp.ProgId == 0 {
		return Program{}
	}
	p := Program{ID: attrs.Xdp.ProgId, Generic: attrs.Xdp.AttachMode == nl.XDP_ATTACHED_SKB}
	p.Name, p.NameErr = programName(p.ID)
	return p
}

func programName(id uint32) (string, error) {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return "", err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return "", err
	}
	return info.Name, nil
}

func readStamps(name string) (s Stamps) {
	if s.Support, s.Err = nicclock.Capabilities(name); s.Err != nil || s.ClockIndex < 0 {
		return s
	}
	setting, err := nicclock.Interface(name).Config()
	s.SettingErr = err
	s.On = err == nil && setting.Tx_type != unix.HWTSTAMP_TX_OFF && setting.Rx_filter != unix.HWTSTAMP_FILTER_NONE
	clock, err := nicclock.Open(name)
	if s.ClockErr = err; err == nil {
		defer clock.Close()
		s.Ahead, s.ClockErr = clock.Ahead()
	}
	return s
}

func findRoute(to netip.Addr, examined int) Route {
	route := Route{To: to, Via: to.Zone()}
	found, err := netlink.RouteGet(to.AsSlice())
	if err != nil || len(found) == 0 || route.Via != "" {
		return route
	}
	link, err := netlink.LinkByIndex(found[0].LinkIndex)
	const mostTags = 2
	for tags := 0; err == nil && link.Attrs().Index != examined && link.Type() == "vlan" && tags < mostTags; tags++ {
		link, err = netlink.LinkByIndex(link.Attrs().ParentIndex) // a VLAN's packets leave by its parent
	}
	if err == nil {
		route.Via = link.Attrs().Name
	}
	return route
}
