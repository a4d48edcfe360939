package dataplane

import (
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
)

const bondName, clientBridge, spareName = "bond7", "bridge0", "spare0"

// bondedLab has two cables, with an active-backup bond at the server's end and a bridge at the client's.
func bondedLab(t *testing.T) *netlab.Lab {
	t.Helper()
	lab := newLab(t, 1)
	bond := netlink.NewLinkBond(netlink.LinkAttrs{Name: bondName})
	bond.Mode, bond.Miimon = netlink.BOND_MODE_ACTIVE_BACKUP, 20
	testenv.Feature(t, "bonding", lab.Server.Do(func() error { return netlink.LinkAdd(bond) }))

	var client netns.NsHandle
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: clientBridge}, MulticastSnooping: new(false)}
	check(t, lab.Client.Do(func() (err error) {
		client, err = netns.Get()
		return errors.Join(err, netlink.LinkAdd(bridge))
	}))
	defer client.Close()
	spare := netlink.NewVeth(netlink.NewLinkAttrs())
	spare.Name, spare.PeerName, spare.PeerNamespace = spareName, spareName, netlink.NsFd(client)
	check(t, lab.Server.Do(func() error { return netlink.LinkAdd(spare) }))

	for host, master := range map[*netlab.Host]netlink.Link{lab.Server: bond, lab.Client: bridge} {
		address := &netlink.Addr{IPNet: &net.IPNet{IP: host.IPv4.AsSlice(), Mask: net.CIDRMask(24, 32)}}
		changeLink(t, host, func(first netlink.Link) error {
			second, err := netlink.LinkByName(spareName)
			if err != nil {
				return err
			}
			err = netlink.AddrDel(first, address)
			for _, member := range []netlink.Link{first, second} {
				err = errors.Join(err, netlink.LinkSetDown(member), netlink.LinkSetMaster(member, master), netlink.LinkSetUp(member))
			}
			return errors.Join(err, netlink.AddrAdd(master, address), netlink.LinkSetUp(master))
		})
	}
	return lab
}

// pullActiveCable takes down the client's end of the member that the bond uses.
func pullActiveCable(t *testing.T, lab *netlab.Lab) {
	t.Helper()
	var active netlink.Link
	check(t, lab.Server.Do(func() error {
		bond, err := netlink.LinkByName(bondName)
		if err == nil {
			active, err = netlink.LinkByIndex(bond.(*netlink.Bond).ActiveSlave)
		}
		return err
	}))
	check(t, lab.Client.Do(func() error {
		return netlink.LinkSetDown(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: active.Attrs().Name}})
	}))
}

// heard repeats a datagram until it arrives, as a sender does while a link changes.
func heard(t *testing.T, port *Port, conn *net.UDPConn, number int) {
	t.Helper()
	into := make([]Packet, 1)
	eventually(t, "a datagram to arrive", func() (arrived bool) {
		_, _ = conn.Write(datagram(number, 32)) // the host may be unreachable meanwhile
		for _, queue := range allQueues(port) {
			for n := 1; n > 0; arrived = arrived || n > 0 && string(into[0].Data) == string(datagram(number, 32)) {
				n, _ = queue.Receive(into)
			}
		}
		return arrived
	})
}

func TestBondIsServedThroughAFailover(t *testing.T) {
	for name, reason := range map[string]string{bondName: "is a bond", "tommy0": "member of the bond"} {
		t.Run(name, func(t *testing.T) {
			lab := bondedLab(t)
			config := fallbackConfig(lab.Server, lab.Server.IPv4)
			config.Interface = name
			port := open(t, lab.Server, config)
			wantFallback(t, port, reason)
			group := netip.MustParseAddrPort("239.200.1.2:7500")
			conn, member := dial(t, lab.Client, port.LocalAddr()), join(t, lab.Client, clientBridge, group)
			for round := range 2 {
				heard(t, port, conn, round)
				send(t, port.Queues()[0], Packet{datagram(round, 32), resolve(t, port, group)})
				wantRead(t, member, datagram(round, 32))
				pullActiveCable(t, lab)
			}
		})
	}
}

func TestBondRefusesAModeThatWouldBeDeaf(t *testing.T) {
	lab := bondedLab(t)
	config := fallbackConfig(lab.Server, lab.Server.IPv4)
	config.Interface, config.Mode = bondName, modeCopy
	_, err := tryOpen(lab.Server, config)
	wantError(t, err, "does not hear its members")
}

// With the check at the start left out, a bond is a real device that runs XDP and delivers nothing.
func TestBondIsFoundDeafWhileServing(t *testing.T) {
	lab := bondedLab(t)
	config, err := fallbackConfig(lab.Server, lab.Server.IPv4).withDefaults()
	check(t, err)
	port := new(Port)
	check(t, lab.Server.Do(func() (err error) {
		if port.device, err = net.InterfaceByName(bondName); err != nil {
			return err
		}
		if port.socket, err = bindKernelSocket(config.Listen, port.device); err != nil {
			return err
		}
		port.path, err = openXDP(config, port.device, port.socket, &port.shared)
		return err
	}))
	defer func() { check(t, port.Close()) }()
	heard(t, port, dial(t, lab.Client, port.LocalAddr()), 0)
	eventually(t, "the reason", func() bool { return port.Fallback() != "" })
	wantFallback(t, port, "delivers none")
}
