//go:build !portable

package client

import (
	"encoding/binary"
	"errors"
	"math"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const listInterfaces = "ip link"

func loopbackName() string { return "lo" }

func openUDP(family int) (int, error) {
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

// acceptTrains lets one read take many datagrams. It is only a saving.
func acceptTrains(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1) }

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

// linkWatch is a netlink socket that hears of changes to interfaces.
type linkWatch int

func (w linkWatch) close() error { return unix.Close(int(w)) }

func watchLinks() (linkWatch, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err == nil {
		if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
			_ = unix.Close(fd)
		}
	}
	return linkWatch(fd), os.NewSyscallError("watch the interfaces", err)
}

// leaveDeleted leaves the groups whose interfaces were deleted. To compare indexes would not
// do: an interface that comes back from another namespace keeps its index, but not its groups.
func (s *feedSockets) leaveDeleted() {
	buffer := s.reader.buffers[0][:]
	const most = 1024
	for range most {
		size, err := unix.Read(int(s.links), buffer)
		if errors.Is(err, unix.ENOBUFS) { // some news was dropped, so assume the worst
			for _, g := range s.groups {
				g.leave()
			}
			continue
		} else if err != nil {
			return
		}
		messages, _ := syscall.ParseNetlinkMessage(buffer[:size])
		for _, message := range messages {
			for _, g := range s.groups {
				if deletes(message, g.zone) {
					g.leave()
				}
			}
		}
	}
}

// deletes reads a struct ifinfomsg. In other families, the message only takes a port off a bridge.
func deletes(m syscall.NetlinkMessage, index int) bool {
	return m.Header.Type == unix.RTM_DELLINK && len(m.Data) >= unix.SizeofIfInfomsg &&
		m.Data[0] == unix.AF_UNSPEC && int(binary.NativeEndian.Uint32(m.Data[4:])) == index
}

func (g *group) leave() {
	if g.lost == nil {
		_ = g.setMembership(g.fd, unix.IP_DROP_MEMBERSHIP, unix.IPV6_LEAVE_GROUP) // it only frees the socket's record
		g.lost = unix.ENODEV
	}
}

func (g *group) rejoin() error {
	request, err := unix.NewIfreq(g.device)
	if err == nil {
		err = unix.IoctlIfreq(g.fd, unix.SIOCGIFINDEX, request)
	}
	if err == nil {
		g.zone = int(request.Uint32())
		// A socket that is bound to a link-local group is tied to the old interface too.
		if tied, _ := unix.GetsockoptInt(g.fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX); tied != 0 && tied != g.zone {
			err = unix.SetsockoptInt(g.fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, g.zone)
		}
	}
	if err == nil {
		err = g.join(g.fd)
	}
	return err
}
