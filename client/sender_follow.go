package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"example.com/tommy/internal/clock"
)

const (
	followInterval = 500 * time.Millisecond
	resolveAfter   = 3 * followInterval
)

// followNames keeps each sequencer that was given by name at that name's address, until stop is called.
func (s *Sender) followNames() (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	for replica, address := range s.config.Sequencers {
		if name, ok := hostName(address); ok {
			s.background.Go(func() { s.follow(ctx, replica, name) })
		}
	}
	return stop
}

// follow looks a name up only while its sequencer is silent, and never under the lock.
func (s *Sender) follow(ctx context.Context, replica int, name string) {
	for ticks := time.Tick(followInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		s.mu.Lock()
		current, silence := s.remotes[replica], time.Duration(s.machine.Silence(replica, clock.Now()))
		s.mu.Unlock()
		var err error
		ip := current.Addr()
		if silence > resolveAfter {
			ip, err = resolveAgain(ctx, name, ip)
		}
		s.mu.Lock()
		s.nameErrs[replica] = errors.Join(err, s.move(replica, netip.AddrPortFrom(ip, current.Port())))
		s.mu.Unlock()
	}
}

// move keeps the socket, and so the local address, at which the responder answers probes.
// A sequencer that does not know the login says so, and the machine then logs in again.
func (s *Sender) move(replica int, to netip.AddrPort) error {
	if slices.Contains(s.remotes, to) {
		return nil
	}
	if len(s.remotes) == 1 {
		raw, err := s.conn.SyscallConn()
		if err != nil {
			return err
		}
		endpoint := feedEndpoint{ip: to.Addr(), port: int(to.Port())}
		if closed := raw.Control(func(fd uintptr) { err = endpoint.connect(int(fd)) }); closed != nil {
			return closed
		}
		if err != nil {
			return fmt.Errorf("%s has moved to %s, out of reach from %s; dial anew: %w", s.config.Sequencers[replica], to, s.conn.LocalAddr(), err)
		}
	}
	s.remotes[replica] = to
	return nil
}
