package demo

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"syscall"

	"example.com/tommy/internal/netlab"
)

// site is the network that a demo runs on.
type site struct {
	server, client  netip.Addr
	serverInterface string
	clientInterface string
	start           func(*exec.Cmd) error    // starts a process on the server's side
	asClient        func(func() error) error // opens sockets on the clients' side
	close           func() error
}

func loopbackSite() site {
	local := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	return site{
		server: local, client: local, serverInterface: "lo", clientInterface: "lo",
		start: func(cmd *exec.Cmd) error {
			// The signal follows the starting thread, which Run keeps for as long as it runs.
			cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
			return cmd.Start()
		},
		asClient: func(work func() error) error { return work() },
		close:    func() error { return nil },
	}
}

func labSite() (site, error) {
	lab, err := netlab.NewPair(1)
	if err != nil {
		return site{}, withoutXDP(err)
	}
	return site{
		server: lab.Server.IPv4, client: lab.Client.IPv4,
		serverInterface: lab.Server.Interface, clientInterface: lab.Client.Interface,
		start: lab.Server.Start, asClient: lab.Client.Do, close: lab.Close,
	}, nil
}

func withoutXDP(err error) error {
	return fmt.Errorf("%w\nAF_XDP needs root with the right to make network namespaces and load eBPF "+
		"(in a container, --privileged); to do without, pass --datapath udp", err)
}

// pickFeed returns a feed that no other demo uses, until it is released. It is named after a port
// that we hold, so the kernel keeps demos apart. It is a multicast group, or else a loopback address.
func (s site) pickFeed(multicast bool) (feed netip.AddrPort, release func() error, err error) {
	var holder *net.UDPConn
	err = s.asClient(func() (err error) {
		holder, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(s.client, 0)))
		return err
	})
	if err != nil {
		return feed, nil, fmt.Errorf("find a free port for the feed: %w", err)
	}
	port := holder.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	address := [4]byte{127, 78, byte(port >> 8), byte(port)}
	if multicast {
		address[0] = 239
	}
	return netip.AddrPortFrom(netip.AddrFrom4(address), port), holder.Close, nil
}
