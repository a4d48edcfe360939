package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

const (
	// feedBurst is how many messages one recvmmsg takes.
	feedBurst = 32
	// A message may be a train of datagrams. The rest keeps the buffers' starts out of one cache set.
	trainRoom = 64<<10 + 1536
)

// feedMessage is the kernel's struct mmsghdr.
type feedMessage struct {
	header unix.Msghdr
	size   uint32
}

// trainControl is how the kernel gives the size of each datagram in a train.
type trainControl struct {
	unix.Cmsghdr
	size int32
}

// feedSockets connects a Receiver to the network. Its sockets sit in one epoll set, which Go's
// poller watches as a single file, so one goroutine can wait on them all. They are used only
// inside that file's callbacks, which its Close waits for.
type feedSockets struct {
	upkeep
	receiver *feed.Receiver
	fds      []int // the feeds, then the re-request servers
	feeds    int
	set      *os.File
	raw      syscall.RawConn

	// The callbacks are bound once, since binding allocates.
	drainFunc                     func(uintptr) bool
	drainOnce, sendAll, repairAll func(uintptr)
	requests                      []feed.Request
	err                           error

	messages [feedBurst]feedMessage
	vectors  [feedBurst]unix.Iovec
	trains   [feedBurst]trainControl
	buffers  [feedBurst][trainRoom]byte
}

func openFeedSockets(feeds, devices, servers []string, receiver *feed.Receiver) (*feedSockets, error) {
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	err = unix.SetNonblock(set, true) // or Go's poller would not take it
	s := &feedSockets{receiver: receiver, feeds: len(feeds), set: os.NewFile(uintptr(set), "feed")}
	if err == nil {
		err = s.open(set, feeds, devices, servers)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	for i := range s.messages {
		s.vectors[i].Base = &s.buffers[i][0]
		s.vectors[i].SetLen(len(s.buffers[i]))
		s.messages[i].header.Iov = &s.vectors[i]
		s.messages[i].header.SetIovlen(1)
		s.messages[i].header.Control = (*byte)(unsafe.Pointer(&s.trains[i]))
		s.messages[i].header.SetControllen(int(unsafe.Sizeof(s.trains[i])))
	}
	s.drainFunc = func(uintptr) bool { return s.drain() }
	s.drainOnce = func(uintptr) { s.drain() }
	s.sendAll = func(uintptr) { s.sendRequests() }
	s.repairAll = func(uintptr) { s.repair() }
	return s, nil
}

func (s *feedSockets) open(set int, feeds, devices, servers []string) (err error) {
	for i, address := range feeds {
		if err := s.add(set, address, func(e feedEndpoint, fd int) error { return s.listen(e, fd, devices[i]) }); err != nil {
			return fmt.Errorf("feed %q: %w", address, err)
		}
	}
	for _, address := range servers {
		server := &requestServer{resolved: make(chan netip.Addr, 1)}
		if name, ok := hostName(address); ok {
			server.name = name
		}
		s.servers = append(s.servers, server)
		connect := func(e feedEndpoint, fd int) error {
			server.feedEndpoint, server.fd = e, fd
			return e.connect(fd)
		}
		if err := s.add(set, address, connect); err != nil {
			return fmt.Errorf("re-request server %q: %w", address, err)
		}
	}
	s.raw, err = s.set.SyscallConn()
	return err
}

func (s *feedSockets) listen(e feedEndpoint, fd int, device string) (err error) {
	if !e.ip.IsMulticast() {
		return e.listen(fd)
	}
	if len(s.groups) == 0 { // before the join, so that no deletion is missed
		if s.links, err = watchLinks(); err != nil {
			return err
		}
	}
	g := &group{feedEndpoint: e, fd: fd, device: device}
	s.groups = append(s.groups, g)
	if g.zone, err = feedInterface(device); err != nil {
		return err
	}
	if err := g.join(fd); err != nil {
		return fmt.Errorf("join the group on %s: %w", device, err)
	}
	return g.listen(fd)
}

func (s *feedSockets) add(set int, address string, attach func(feedEndpoint, int) error) error {
	endpoint, err := resolveFeedEndpoint(address)
	if err != nil {
		return err
	}
	fd, err := endpoint.socket()
	if err != nil {
		return err
	}
	s.fds = append(s.fds, fd)
	if err := attach(endpoint, fd); err != nil {
		return err
	}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(set, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}))
}

// receive passes on what has arrived. If nothing has, it waits for a packet, the deadline or
// an interrupt.
func (s *feedSockets) receive(ctx context.Context, deadline time.Time) error {
	if err := s.set.SetReadDeadline(deadline); err != nil {
		return err
	}
	// The new deadline may have erased an interrupt.
	if err := ctx.Err(); err != nil {
		return err
	}
	err := s.raw.Read(s.drainFunc)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// Read does not look at the sockets if the deadline has already passed.
		err = s.raw.Control(s.drainOnce)
	}
	if err == nil {
		err, s.err = s.err, nil
	}
	return err
}

func (s *feedSockets) interrupt() { _ = s.set.SetReadDeadline(time.Unix(1, 0)) }

// drain reads one burst from each socket, and reports whether anything happened.
func (s *feedSockets) drain() (active bool) {
	for i, fd := range s.fds {
		count, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd),
			uintptr(unsafe.Pointer(&s.messages[0])), feedBurst, unix.MSG_DONTWAIT, 0, 0)
		active = active || errno != unix.EAGAIN
		if errno != 0 {
			// A server's socket reports ICMP errors, which retries and the gap timeout cover.
			if i < s.feeds && errno != unix.EAGAIN && errno != unix.EINTR {
				s.err = fmt.Errorf("read the feed: %w", errno)
			}
			continue
		}
		for j := range int(count) {
			if message := s.buffers[j][:s.messages[j].size]; i < s.feeds {
				s.takeTrain(i, message, &s.trains[j])
			} else {
				s.servers[i-s.feeds].unanswered = false
				s.receiver.Reply(i-s.feeds, message)
			}
			s.messages[j].header.SetControllen(int(unsafe.Sizeof(s.trains[j])))
		}
	}
	return active
}

func (s *feedSockets) takeTrain(from int, message []byte, train *trainControl) {
	for size := int(train.size); size > 0 && size < len(message); message = message[size:] {
		s.receiver.PacketOn(from, message[:size])
	}
	s.receiver.PacketOn(from, message)
	train.size = 0
}

func (s *feedSockets) send(requests []feed.Request) error {
	if s.requests = requests; len(requests) == 0 {
		return nil
	}
	return s.raw.Control(s.sendAll)
}

func (s *feedSockets) sendRequests() {
	for _, request := range s.requests {
		s.servers[request.Server].unanswered = true
		// A request that cannot be sent is a lost one: it is repeated, or ends in ErrGap.
		_, _ = unix.Write(s.fds[s.feeds+request.Server], mold.AppendHeader(s.buffers[0][:0], request.Header))
	}
}

func (s *feedSockets) close() error {
	// Control fails once the file is closed, and Close waits for callbacks that have begun.
	err := s.set.Close()
	if len(s.groups) > 0 {
		err = errors.Join(err, unix.Close(s.links))
	}
	for _, fd := range s.fds {
		err = errors.Join(err, unix.Close(fd))
	}
	return err
}
