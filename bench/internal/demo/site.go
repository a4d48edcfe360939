package demo

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"syscall"

	"example.com/tommy/internal/lab/netlab"
)

// host is where one server runs.
type host struct {
	address netip.Addr
	link    string
	start   func(*exec.Cmd) error
	do      func(func() error) error // opens sockets there
}

// site is the network that a demo runs on.
type site struct {
	servers         []host
	client          netip.Addr
	clientInterface string
	asClient        func(func() error) error // opens sockets on the clients' side
	close           func() error
}

func loopbackSite(servers int) site {
	local, here := netip.AddrFrom4([4]byte{127, 0, 0, 1}), func(work func() error) error { return work() }
	start := func(cmd *exec.Cmd) error {
		// The signal follows the starting thread, which Run keeps for as long as it runs.
		cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
		return cmd.Start()
	}
	s := site{client: local, clientInterface: "lo", asClient: here, close: func() error { return nil }}
	for i := range servers {
		if servers > 1 {
			// On an address of its own, no outgoing connection takes a replica's port while it is down.
			local = netip.AddrFrom4([4]byte{127, 79, 0, byte(i + 1)})
		}
		s.servers = append(s.servers, host{address: local, link: "lo", start: start, do: here})
	}
	return s
}

func newLab(servers int) (*netlab.Lab, error) {
	if servers == 1 {
		return netlab.NewPair(1)
	}
	return netlab.NewSwitched(servers + 1)
}

func labSite(servers int) (site, error) {
	lab, err := newLab(servers)
	if err != nil {
		return site{}, withoutXDP(err)
	}
	clients := lab.Hosts[servers]
	s := site{client: clients.IPv4, clientInterface: clients.Interface, asClient: clients.Do, close: lab.Close}
	for _, h := range lab.Hosts[:servers] {
		s.servers = append(s.servers, host{address: h.IPv4, link: h.Interface, start: h.Start, do: h.Do})
	}
	return s, nil
}

// pickPeer returns a TCP address that is free now. Replicas must know each other's before they start.
func (h host) pickPeer() (peer netip.AddrPort, err error) {
	err = h.do(func() error {
		listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(netip.AddrPortFrom(h.address, 0)))
		if err != nil {
			return fmt.Errorf("find a free port for a replica: %w", err)
		}
		peer = netip.AddrPortFrom(h.address, listener.Addr().(*net.TCPAddr).AddrPort().Port())
		return listener.Close()
	})
	return peer, err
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
