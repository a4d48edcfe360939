//go:build !linux || portable

package client

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const listInterfaces = "ifconfig"

func loopbackName() string {
	links, _ := net.Interfaces()
	for _, link := range links {
		if link.Flags&net.FlagLoopback != 0 {
			return link.Name
		}
	}
	return "lo0"
}

func openUDP(family int) (int, error) {
	syscall.ForkLock.RLock() // so that no child inherits the socket
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(family, unix.SOCK_DGRAM, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	unix.CloseOnExec(fd)
	if err := unix.SetNonblock(fd, true); err != nil {
		return 0, errors.Join(os.NewSyscallError("fcntl", err), unix.Close(fd))
	}
	// macOS may refuse a size above its limit, where Linux grants the limit.
	for size := feedBuffer; size > 0 && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size) != nil; {
		size /= 2
	}
	return fd, nil
}

// acceptTrains does nothing: only Linux joins datagrams into trains.
func acceptTrains(int) {}

// join takes the group from the chosen interface, and shares the port with other subscribers on this host.
func (e feedEndpoint) join(fd int) error {
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return err
	}
	if !e.ip.Is4() {
		return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: e.ip.As16(), Interface: uint32(e.zone)})
	}
	// The portable request names an interface by its address.
	link, err := net.InterfaceByIndex(e.zone)
	if err != nil {
		return err
	}
	addresses, err := link.Addrs()
	if err != nil {
		return err
	}
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.To4() != nil {
			return unix.SetsockoptIPMreq(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreq{Multiaddr: e.ip.As4(), Interface: [4]byte(network.IP.To4())})
		}
	}
	return errors.New("it has no IPv4 address; give it one, or name another interface")
}

// linkWatch needs no socket, since leaveDeleted looks each interface up.
type linkWatch struct{}

func watchLinks() (linkWatch, error) { return linkWatch{}, nil }

func (linkWatch) close() error { return nil }

// leaveDeleted marks the groups whose interfaces are gone, or were made anew. The lookup
// allocates, so a group that is being heard is spared it.
func (s *feedSockets) leaveDeleted() {
	for _, g := range s.groups {
		if s.reader.heard[g.fd] {
			s.reader.heard[g.fd] = false
		} else if index, _ := feedInterface(g.device); index != g.zone {
			g.lost = unix.ENODEV
		}
	}
}

func (g *group) rejoin() (err error) {
	if g.zone, err = feedInterface(g.device); err != nil {
		return err
	}
	if err := g.join(g.fd); !errors.Is(err, unix.EADDRINUSE) { // which means that it is still a member
		return err
	}
	return nil
}
