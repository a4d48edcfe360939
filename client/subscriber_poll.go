package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

// feedBurst is how many reads one socket gets before the next has its turn.
const feedBurst = 32

// feedSockets connects a Receiver to the network. Its sockets are used only inside the callbacks
// of its pollSet, whose close waits for them.
type feedSockets struct {
	upkeep
	receiver *feed.Receiver
	fds      []int // the feeds, then the re-request servers
	feeds    int
	set      *pollSet

	// The callbacks are bound once, since binding allocates.
	drainFunc          func(uintptr) bool
	sendAll, repairAll func(uintptr)
	requests           []feed.Request
	err                error

	request [mold.HeaderSize]byte
	reader  burstReader
}

func openFeedSockets(feeds, devices, servers []string, receiver *feed.Receiver) (*feedSockets, error) {
	set, err := newPollSet()
	if err != nil {
		return nil, err
	}
	s := &feedSockets{receiver: receiver, feeds: len(feeds), set: set}
	if err := s.open(feeds, devices, servers); err != nil {
		s.close()
		return nil, err
	}
	s.reader.prepare()
	s.drainFunc = func(uintptr) bool { return s.drain() }
	s.sendAll = func(uintptr) { s.sendRequests() }
	s.repairAll = func(uintptr) { s.repair() }
	return s, nil
}

func (s *feedSockets) open(feeds, devices, servers []string) error {
	for i, address := range feeds {
		if err := s.add(address, func(e feedEndpoint, fd int) error { return s.listen(e, fd, devices[i]) }); err != nil {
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
		if err := s.add(address, connect); err != nil {
			return fmt.Errorf("re-request server %q: %w", address, err)
		}
	}
	return nil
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

func (s *feedSockets) add(address string, attach func(feedEndpoint, int) error) error {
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
	return s.set.add(fd)
}

// receive passes on what has arrived. If nothing has, it waits for a packet, the deadline or
// an interrupt.
func (s *feedSockets) receive(ctx context.Context, deadline time.Time) error {
	err := s.set.await(ctx, deadline, s.drainFunc)
	if err == nil {
		err, s.err = s.err, nil
	}
	return err
}

func (s *feedSockets) interrupt() { s.set.interrupt() }

// drain reads one burst from each socket, and reports whether anything happened.
func (s *feedSockets) drain() (active bool) {
	for i, fd := range s.fds {
		errno := s.readBurst(i, fd)
		active = active || errno != unix.EAGAIN
		// A server's socket reports ICMP errors, which retries and the gap timeout cover.
		if errno != 0 && i < s.feeds && errno != unix.EAGAIN && errno != unix.EINTR {
			s.err = fmt.Errorf("read the feed: %w", errno)
		}
	}
	return active
}

// take passes on a datagram from the socket of that index.
func (s *feedSockets) take(socket int, datagram []byte) {
	if socket < s.feeds {
		s.receiver.PacketOn(socket, datagram)
		return
	}
	s.servers[socket-s.feeds].unanswered = false
	s.receiver.Reply(socket-s.feeds, datagram)
}

func (s *feedSockets) send(requests []feed.Request) error {
	if s.requests = requests; len(requests) == 0 {
		return nil
	}
	return s.set.control(s.sendAll)
}

func (s *feedSockets) sendRequests() {
	for _, request := range s.requests {
		s.servers[request.Server].unanswered = true
		// A request that cannot be sent is a lost one: it is repeated, or ends in ErrGap.
		_, _ = unix.Write(s.fds[s.feeds+request.Server], mold.AppendHeader(s.request[:0], request.Header))
	}
}

func (s *feedSockets) close() error {
	err := s.set.close()
	if len(s.groups) > 0 {
		err = errors.Join(err, s.links.close())
	}
	for _, fd := range s.fds {
		err = errors.Join(err, unix.Close(fd))
	}
	return err
}
