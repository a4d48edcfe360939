package client

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	upkeepInterval = 250 * time.Millisecond
	// interfacePatience is how long every feed's interface may be gone before Next fails.
	interfacePatience = 5 * time.Second
)

// upkeep follows changes to the network under a Subscriber: interfaces that are deleted and made
// again, and names that move. It opens no socket after Subscribe, since Next may be called from
// another network namespace.
type upkeep struct {
	links   int // a netlink socket that hears of changes to interfaces; valid if there are groups
	groups  []*group
	servers []*requestServer
	due     time.Time
	heardAt time.Time // when some feed last had its interface
}

// group is a feed socket's membership of a multicast group.
type group struct {
	feedEndpoint
	fd       int
	device   string
	lost     error // why it is not joined, or nil
	reported bool  // the user knows that it is lost
}

// requestServer is a re-request server's socket.
type requestServer struct {
	feedEndpoint
	fd         int
	name       string // empty if it was given by address
	unanswered bool   // it has not replied since the last request
	resolving  bool
	resolved   chan netip.Addr
}

func watchLinks() (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err == nil {
		if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
			_ = unix.Close(fd)
		}
	}
	return fd, os.NewSyscallError("watch the interfaces", err)
}

// maintain does the upkeep if it is due. It fails while no feed can be heard.
func (s *feedSockets) maintain(notify func(name string, err error)) error {
	now := time.Now()
	if now.Before(s.due) {
		return nil
	}
	s.due = now.Add(upkeepInterval)
	if err := s.raw.Control(s.repairAll); err != nil {
		return err
	}
	lost, known := 0, 0
	for _, g := range s.groups {
		if g.lost != nil {
			if lost++; g.reported {
				known++
			}
		}
		if g.reported != (g.lost != nil) {
			if g.reported = !g.reported; notify != nil {
				notify(g.device, g.lost)
			}
		}
	}
	if lost < s.feeds || known < lost {
		s.heardAt = now
	} else if now.Sub(s.heardAt) > interfacePatience {
		return fmt.Errorf("%w: %w; restore it, or name another", ErrNoInterface, s.groups[0].lost)
	}
	return nil
}

func (s *feedSockets) repair() {
	if len(s.groups) > 0 {
		s.readLinkChanges(s.buffers[0][:])
	}
	for _, g := range s.groups {
		if g.lost != nil {
			g.rejoin()
		}
	}
	for _, server := range s.servers {
		server.follow()
	}
}

// readLinkChanges leaves the groups whose interfaces were deleted. To compare indexes would not
// do: an interface that comes back from another namespace keeps its index, but not its groups.
func (u *upkeep) readLinkChanges(buffer []byte) {
	const most = 1024
	for range most {
		size, err := unix.Read(u.links, buffer)
		if errors.Is(err, unix.ENOBUFS) { // some news was dropped, so assume the worst
			for _, g := range u.groups {
				g.leave()
			}
			continue
		} else if err != nil {
			return
		}
		messages, _ := syscall.ParseNetlinkMessage(buffer[:size])
		for _, message := range messages {
			for _, g := range u.groups {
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

func (g *group) rejoin() {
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
	if g.lost = err; err != nil {
		g.lost = fmt.Errorf("cannot join %s on %q again: %w", g.ip, g.device, err)
	}
}

// follow looks up the name of a server that leaves requests unanswered. A lookup may take
// seconds, so it runs beside Next. If it fails, the address stays, and the gap ends in ErrGap.
func (r *requestServer) follow() {
	select {
	case ip := <-r.resolved:
		moved := feedEndpoint{ip: ip, port: r.port}
		if r.resolving = false; ip != r.ip && moved.connect(r.fd) == nil {
			r.feedEndpoint = moved
		}
	default:
	}
	if r.name != "" && r.unanswered && !r.resolving {
		r.resolving, r.unanswered = true, false
		go func(current netip.Addr) {
			ip, _ := resolveAgain(context.Background(), r.name, current)
			r.resolved <- ip
		}(r.ip)
	}
}
