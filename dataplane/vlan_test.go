package dataplane

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
)

func addVLAN(t *testing.T, host *netlab.Host) netlab.VLAN {
	t.Helper()
	vlan, err := host.AddVLAN(5)
	testenv.Feature(t, "802.1Q", err)
	return vlan
}

// The peer's sockets are on its VLAN device, so they hear only what has the right tag.
func TestRepliesAndFeedsStayOnTheirVLAN(t *testing.T) {
	for name, c := range map[string]struct{ xdp, onParent bool }{
		"udp":                       {},
		"af_xdp on the parent":      {xdp: true, onParent: true},
		"af_xdp on the VLAN device": {xdp: true},
	} {
		t.Run(name, func(t *testing.T) {
			for _, group := range []netip.AddrPort{netip.MustParseAddrPort("239.200.1.2:7500"), netip.MustParseAddrPort("[ff15::77:102]:7500")} {
				lab := newLab(t, 1)
				server, client := addVLAN(t, lab.Server), addVLAN(t, lab.Client)
				here, there := server.IPv4, client.IPv4
				if group.Addr().Is6() {
					here, there = server.IPv6, client.IPv6
				}
				config := xdpConfig(lab.Server, here)
				if config.XDP = c.xdp; c.onParent {
					check(t, lab.Client.StopTagOffload())
					check(t, lab.Server.StopTagOffload())
				} else {
					config.Interface = server.Interface
				}
				port := open(t, lab.Server, config)
				queue, data := port.Queues()[0], datagram(1, maxPayload)

				sender := dial(t, lab.Client, at(here))
				bindToDevice(t, sender, client.Interface)
				write(t, sender, data)
				send(t, queue, receive(t, 1, queue)...)
				wantRead(t, sender, data)

				subscriber := kernelConn(t, lab.Client, func() (*net.UDPConn, error) { return net.ListenUDP("udp", net.UDPAddrFromAddrPort(at(there))) })
				for to, conn := range map[netip.AddrPort]*net.UDPConn{at(there): subscriber, group: join(t, lab.Client, client.Interface, group)} {
					bindToDevice(t, conn, client.Interface)
					send(t, queue, Packet{data, resolve(t, port, to)})
					wantRead(t, conn, data)
				}
				wantDrops(t, port, nil)
			}
		})
	}
}

func bindToDevice(t *testing.T, conn *net.UDPConn, name string) {
	t.Helper()
	raw, err := conn.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), name) }))
	check(t, err)
}

// A NIC finishes with its packets some time after it took them. Here a VLAN's parent holds them back.
func TestXDPSendStrandsNothingOnASlowDevice(t *testing.T) {
	const burst = 200
	host := newLab(t, 1).Server
	vlan := addVLAN(t, host)
	config := xdpConfig(host, vlan.IPv4)
	config.Interface = vlan.Interface
	port := open(t, host, config)
	addr := resolve(t, port, netip.MustParseAddrPort("239.200.1.2:7500"))
	changeLink(t, host, func(parent netlink.Link) error {
		const rate = 100 // bytes a second
		root := netlink.QdiscAttrs{LinkIndex: parent.Attrs().Index, Parent: netlink.HANDLE_ROOT}
		return netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: root, Rate: rate, Buffer: netlink.Xmittime(rate, 200), Limit: 1 << 20})
	})
	send(t, port.Queues()[0], slices.Repeat([]Packet{{datagram(0, 32), addr}}, burst)...)
	check(t, host.Do(func() error {
		link, err := netlink.LinkByName(vlan.Interface)
		if err == nil && link.Attrs().Statistics.TxPackets < burst {
			t.Errorf("the device got %d of %d packets", link.Attrs().Statistics.TxPackets, burst)
		}
		return err
	}))
}
