package dataplane

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/tommy/dataplane/internal/frame"
	"example.com/tommy/internal/lab/netlab"
)

func changeLink(t *testing.T, host *netlab.Host, change func(netlink.Link) error) {
	t.Helper()
	check(t, host.Do(func() error {
		link, err := netlink.LinkByName(host.Interface)
		if err != nil {
			return err
		}
		return change(link)
	}))
}

func TestXDPAnswersKernelSockets(t *testing.T) {
	for mode, want := range map[string]string{modeBest: "af_xdp native copy", modeGeneric: "af_xdp generic copy"} {
		for _, listen := range []string{"10.77.0.1", "fd77::1", "0.0.0.0", "::"} {
			t.Run(want+" "+listen, func(t *testing.T) {
				t.Parallel()
				lab := newLab(t, 1)
				config := xdpConfig(lab.Server, netip.MustParseAddr(listen))
				config.Mode, config.BusyPoll = mode, listen == "::"
				port := open(t, lab.Server, config)
				if port.Mode() != want {
					t.Errorf("mode is %q", port.Mode())
				}
				for _, ip := range []netip.Addr{lab.Server.IPv4, lab.Server.IPv6} {
					if !port.socket.supportsFamily(ip) {
						continue
					}
					conn := dial(t, lab.Client, at(ip))
					for _, size := range []int{32, 33, 75, maxPayload} {
						write(t, conn, datagram(size, size))
						send(t, port.Queues()[0], receive(t, 1, port.Queues()...)...)
						wantRead(t, conn, datagram(size, size))
					}
				}
				wantDrops(t, port, nil)
			})
		}
	}
}

func TestXDPFallsBackToGenericMode(t *testing.T) {
	host := newLab(t, 1).Server
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "plain0", Flags: net.FlagUp}} // has no XDP of its own
	check(t, host.Do(func() error { return netlink.LinkAdd(bridge) }))
	config := xdpConfig(host, host.IPv4)
	config.Interface, config.Mode = bridge.Name, modeCopy
	_, err := tryOpen(host, config)
	wantError(t, err, "choose generic mode")
	config.Mode = modeBest
	if mode := open(t, host, config).Mode(); mode != "af_xdp generic copy" {
		t.Errorf("mode is %q", mode)
	}
}

// On veth a packet arrives on the queue with the number of the one that sent it.
func TestXDPServesEveryQueue(t *testing.T) {
	lab := newLab(t, 4)
	server := open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv6))
	client := open(t, lab.Client, xdpConfig(lab.Client, lab.Client.IPv6))
	if n := len(server.Queues()); n != 4 {
		t.Fatalf("%d queues, want 4", n)
	}
	addr := resolve(t, client, server.LocalAddr())
	for i, queue := range client.Queues() {
		send(t, queue, Packet{datagram(i, 32), addr})
		request := receive(t, 1, server.Queues()[i])
		send(t, server.Queues()[0], request...)
		if reply := receive(t, 1, client.Queues()[0]); !slices.Equal(reply[0].Data, datagram(i, 32)) {
			t.Errorf("queue %d: reply is %x", i, reply[0].Data)
		}
	}
}

// Nothing polls the sender here, since that would finish its work.
func TestXDPSendStrandsNothing(t *testing.T) {
	lab := newLab(t, 1)
	server := open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv4))
	client := open(t, lab.Client, xdpConfig(lab.Client, lab.Client.IPv4))
	n, err := client.Queues()[0].Send(slices.Repeat([]Packet{{datagram(0, 32), resolve(t, client, server.LocalAddr())}}, 200))
	if n != 200 || err != nil {
		t.Fatalf("Send took %d: %v", n, err)
	}
	receive(t, n, server.Queues()...)
}

func TestFeedAndProbesReachTheKernelWithXDPAtBothEnds(t *testing.T) {
	lab := newLab(t, 2)
	server := open(t, lab.Server, xdpConfig(lab.Server, netip.IPv6Unspecified()))
	open(t, lab.Client, xdpConfig(lab.Client, netip.IPv6Unspecified()))
	for _, name := range []string{"239.200.1.2:7500", "[ff15::77:102]:7501"} {
		group := netip.MustParseAddrPort(name)
		member, addr := join(t, lab.Client, lab.Client.Interface, group), resolve(t, server, group)
		for _, data := range [][]byte{{}, {1}, datagram(1, 61), datagram(2, maxPayload)} {
			send(t, server.Queues()[1], Packet{data, addr})
			wantRead(t, member, data)
		}
	}
	for _, ip := range []netip.Addr{lab.Client.IPv4, lab.Client.IPv6} {
		ptp := netip.AddrPortFrom(ip, 319)
		responder := kernelConn(t, lab.Client, func() (*net.UDPConn, error) { return net.ListenUDP("udp", net.UDPAddrFromAddrPort(ptp)) })
		prober := dial(t, lab.Server, ptp)
		write(t, prober, datagram(1, 54))
		wantRead(t, responder, datagram(1, 54))
		_, err := responder.WriteTo(datagram(2, 54), prober.LocalAddr())
		check(t, err)
		wantRead(t, prober, datagram(2, 54))
	}
}

func TestXDPRepliesKeepVLANTags(t *testing.T) {
	lab := newLab(t, 1)
	server := open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv4))
	client := open(t, lab.Client, xdpConfig(lab.Client, lab.Client.IPv4))
	addr := resolve(t, client, server.LocalAddr())
	for _, addr.link.Tags = range [][2]uint32{{0x8100_A005}, {0x88A8_0007, 0x8100_0005}} {
		send(t, client.Queues()[0], Packet{datagram(0, 32), addr})
		send(t, server.Queues()[0], receive(t, 1, server.Queues()...)...)
		if got := receive(t, 1, client.Queues()...)[0].Addr; got != addr {
			t.Errorf("reply came by %x, want %x", got.link, addr.link)
		}
	}
}

func TestXDPCountsWhatItDrops(t *testing.T) {
	lab := newLab(t, 1)
	port := open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv4))
	conn := dial(t, lab.Client, port.LocalAddr())
	write(t, conn, datagram(0, 31))
	write(t, conn, make([]byte, 32))
	write(t, conn, datagram(0, maxPayload+1))
	write(t, conn, datagram(0, 3000)) // in fragments
	write(t, conn, datagram(0, 32))
	receive(t, 1, port.Queues()...)
	check(t, port.SetClients([]uint16{testClient + 1}))
	write(t, conn, datagram(0, 32))
	wantDrops(t, port, map[string]uint64{"short": 1, "wrong_magic": 1, "oversize": 1, "not_steered": 1, "unknown_client": 1})
}

func TestXDPRecyclesRejectedFrames(t *testing.T) {
	lab := newLab(t, 1)
	config := xdpConfig(lab.Server, lab.Server.IPv4)
	config.Frames = minFrames
	server := open(t, lab.Server, config)
	client := open(t, lab.Client, xdpConfig(lab.Client, lab.Client.IPv4))
	good := Packet{datagram(0, 32), resolve(t, client, server.LocalAddr())}
	bad := good
	bad.Addr.local = netip.MustParseAddr("239.1.1.1") // the program steers it, and the parser refuses it
	for range 4 * minFrames {
		send(t, client.Queues()[0], bad, good)
		receive(t, 1, server.Queues()...)
	}
	wantDrops(t, server, map[string]uint64{"malformed": 4 * minFrames})
}

func TestXDPCountsSendsOnADeadLink(t *testing.T) {
	lab := newLab(t, 1)
	port := open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv4))
	queue := port.Queues()[0]
	burst := slices.Repeat([]Packet{{datagram(0, 32), resolve(t, port, at(lab.Client.IPv4))}}, 2*sendFrames)

	changeLink(t, lab.Client, netlink.LinkSetDown)
	send(t, queue, burst...)
	wantDrops(t, port, map[string]uint64{"send_dropped": 2 * sendFrames})

	changeLink(t, lab.Server, netlink.LinkSetDown)
	send(t, queue, burst[0]) // waits in the ring
	send(t, queue, burst...)
	wantDrops(t, port, map[string]uint64{"send_dropped": 2 * sendFrames, "send_refused": 2 * sendFrames})

	changeLink(t, lab.Client, netlink.LinkSetUp)
	client := open(t, lab.Client, Config{Listen: at(lab.Client.IPv4)})
	changeLink(t, lab.Server, netlink.LinkSetUp)
	eventually(t, "packets to flow again", func() bool {
		send(t, queue, burst[0])
		n, _ := client.Queues()[0].Receive(make([]Packet, 1))
		return n > 0
	})

	changeLink(t, lab.Server, netlink.LinkDel)
	_, err := queue.Send(burst)
	wantError(t, err, "interface was removed")
}

func TestXDPResolvesThroughARouter(t *testing.T) {
	lab := newLab(t, 1)
	port := open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv4))
	far := at(netip.MustParseAddr("10.78.0.5"))
	for advice, to := range map[string]netip.AddrPort{"no route": far, "it is this host": port.LocalAddr(), "one IP version": at(lab.Client.IPv6)} {
		_, err := port.Resolve(to)
		wantError(t, err, advice)
	}
	changeLink(t, lab.Server, func(netlink.Link) error { return netlink.RouteAdd(&netlink.Route{Gw: lab.Client.IPv4.AsSlice()}) })
	var router frame.MAC
	changeLink(t, lab.Client, func(link netlink.Link) error {
		router = frame.MAC(link.Attrs().HardwareAddr)
		return nil
	})
	if got := resolve(t, port, far); got.link.Peer != router || got.AddrPort != far {
		t.Errorf("resolved to %s by %x, want the router %x", got, got.link.Peer, router)
	}
}

func TestTagsFollowStackedVLANs(t *testing.T) {
	links := map[int]netlink.Link{
		2: &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{ParentIndex: 1}, VlanId: 7, VlanProtocol: netlink.VLAN_PROTOCOL_8021AD},
		3: &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{ParentIndex: 2}, VlanId: 5, VlanProtocol: netlink.VLAN_PROTOCOL_8021Q},
		4: &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "other0"}},
	}
	device, find := &net.Interface{Index: 1}, func(i int) (netlink.Link, error) { return links[i], nil }
	for index, want := range map[int][2]uint32{1: {}, 2: {0x88A8_0007}, 3: {0x88A8_0007, 0x8100_0005}} {
		if got, err := tagsBetween(device, index, find); got != want || err != nil {
			t.Errorf("link %d: tags %x, error %v", index, got, err)
		}
	}
	_, err := tagsBetween(device, 4, find)
	wantError(t, err, "leaves by other0")
}

func TestXDPExplainsWhyItCannotOpen(t *testing.T) {
	lab := newLab(t, 1)
	host := lab.Server
	refused := func(advice string, change func(*Config)) {
		t.Helper()
		config := xdpConfig(host, host.IPv4)
		change(&config)
		_, err := tryOpen(host, config)
		wantError(t, err, advice)
	}
	refused("choose copy mode", func(c *Config) { c.Mode = modeZeroCopy })
	refused("use 1 to 1024", func(c *Config) { c.Clients = []uint16{0} })
	refused("needs an interface", func(c *Config) { c.Listen, c.Interface = at(netip.IPv4Unspecified()), "" })

	first := open(t, host, xdpConfig(host, host.IPv4)) // so the failures left nothing behind
	refused("stop the program that has the port", func(*Config) {})
	refused("another XDP program", func(c *Config) { c.Listen = at(host.IPv6) })
	check(t, first.Close())

	for _, mtu := range []int{1400, 9000} {
		for _, end := range lab.Hosts {
			changeLink(t, end, func(link netlink.Link) error { return netlink.LinkSetMTU(link, mtu) })
		}
		refused(fmt.Sprintf("ip link set dev %s mtu 1500", host.Interface), func(*Config) {})
	}
}
