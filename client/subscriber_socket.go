package client

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// feedBuffer is the socket buffer asked for. The kernel uses only what is queued.
const feedBuffer = 32 << 20

// feedEndpoint is the address of a feed or of a re-request server.
type feedEndpoint struct {
	ip   netip.Addr
	port int
	zone int // interface index, for an IPv6 address that needs one
}

func resolveFeedEndpoint(address string) (feedEndpoint, error) {
	resolved, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return feedEndpoint{}, fmt.Errorf("%w; write it as host:port", err)
	}
	e := feedEndpoint{ip: resolved.AddrPort().Addr().Unmap(), port: resolved.Port}
	if !e.ip.IsValid() || e.port == 0 {
		return feedEndpoint{}, errors.New("the host or the port is missing; write it as host:port")
	}
	if resolved.Zone != "" {
		e.zone, err = feedInterface(resolved.Zone)
	}
	return e, err
}

func feedInterface(name string) (index int, err error) {
	device, err := net.InterfaceByName(name)
	if err != nil {
		return 0, fmt.Errorf("interface %q: %w; 'ip link' lists the interfaces", name, err)
	}
	return device.Index, nil
}

func (e feedEndpoint) sockaddr() unix.Sockaddr {
	if e.ip.Is4() {
		return &unix.SockaddrInet4{Addr: e.ip.As4(), Port: e.port}
	}
	return &unix.SockaddrInet6{Addr: e.ip.As16(), Port: e.port, ZoneId: uint32(e.zone)}
}

func (e feedEndpoint) socket() (int, error) {
	family := unix.AF_INET6
	if e.ip.Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	// Only CAP_NET_ADMIN may exceed net.core.rmem_max; others get that much.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, feedBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, feedBuffer)
	}
	return fd, nil
}

// connect ties a socket to one server, so that the kernel drops replies from anyone else.
func (e feedEndpoint) connect(fd int) error {
	if e.ip.IsMulticast() {
		return errors.New("it is a multicast group; give the server's own address")
	}
	return os.NewSyscallError("connect", unix.Connect(fd, e.sockaddr()))
}

// listen binds to the feed's own address, so that other groups on its port stay out.
func (e feedEndpoint) listen(fd int) error {
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1) // only a saving
	if err := unix.Bind(fd, e.sockaddr()); err != nil {
		return fmt.Errorf("bind: %w; give a multicast group, or a free port on an address of this host", err)
	}
	return nil
}

// join takes the group from the chosen interface only, and shares the port with other
// subscribers on this host.
func (e feedEndpoint) join(fd int) error {
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return err
	}
	var err error
	if e.ip.Is4() {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0)
	} else {
		err = errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0), acceptOnlyFrom(fd, e.zone))
	}
	if err != nil {
		return err
	}
	return e.setMembership(fd, unix.IP_ADD_MEMBERSHIP, unix.IPV6_JOIN_GROUP)
}

func (e feedEndpoint) setMembership(fd, option4, option6 int) error {
	if e.ip.Is4() {
		return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, option4, &unix.IPMreqn{Multiaddr: e.ip.As4(), Ifindex: int32(e.zone)})
	}
	return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, option6, &unix.IPv6Mreq{Multiaddr: e.ip.As16(), Interface: uint32(e.zone)})
}

// acceptOnlyFrom drops what arrives on other interfaces. Linux matches an IPv6 membership by its
// group alone, so the socket would also get the group wherever another socket has joined it.
// Unlike SO_BINDTODEVICE, a filter can be changed without privilege when the interface is made anew.
func acceptOnlyFrom(fd, index int) error {
	const arrivalInterface = 0xfffff000 + 8 // SKF_AD_OFF + SKF_AD_IFINDEX
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: arrivalInterface},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(index), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: math.MaxUint32},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}
