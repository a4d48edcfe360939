package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/ptp"
)

const (
	defaultSequencer = "127.0.0.1:7400"
	dialTimeout      = 10 * time.Second
)

// Dial logs in, and returns once the sequencer has measured this host's clock and takes events.
// It gives up when ctx ends, or after ten seconds if ctx has no deadline. From then on the
// sender logs in again by itself whenever the sequencer restarts.
func Dial(ctx context.Context, config SenderConfig) (*Sender, error) {
	s, err := newSender(config)
	if err != nil {
		return nil, err
	}
	go s.run()
	if _, limited := ctx.Deadline(); !limited {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, dialTimeout)
		defer cancel()
	}
	if err := s.awaitReady(ctx); err != nil {
		return nil, errors.Join(err, s.shutDown())
	}
	return s, nil
}

func newSender(config SenderConfig) (s *Sender, err error) {
	switch {
	case config.Client < 1 || config.Client > wire.MaxClient:
		return nil, fmt.Errorf("client id %d is out of range; use one from 1 to %d", config.Client, wire.MaxClient)
	case config.StampLag < 0:
		return nil, errors.New("StampLag is negative; use zero or more")
	case len(config.Sequencers) > wire.MaxReplicas:
		return nil, fmt.Errorf("%d sequencers are listed, and a cluster has at most %d", len(config.Sequencers), wire.MaxReplicas)
	case len(config.Sequencers) == 0:
		config.Sequencers = []string{defaultSequencer}
	}
	var key []byte
	if config.KeyFile != "" {
		if key, err = keys.Read(config.KeyFile); err != nil {
			return nil, err
		}
	}
	s = &Sender{config: config, stopped: make(chan struct{})}
	if s.reporter, err = newReporter(config); err != nil {
		return nil, err
	}
	if err := s.openSockets(); err != nil {
		s.reporter.close()
		return nil, err
	}
	s.machine = sender.New(sender.Config{
		Client: config.Client, Key: key, ProbePort: s.responder.LocalAddr().Port(),
		Replicas: len(config.Sequencers), Random: randomNumber, Send: s.write, OnReject: s.noteRejection,
		OnLogin: func(token uint64, open bool) {
			if open {
				s.responder.Add(ptp.Identity{Client: config.Client, Session: token, Key: key})
			} else {
				s.responder.Remove(config.Client, token)
			}
		},
	})
	return s, nil
}

func (s *Sender) openSockets() error {
	var remotes []netip.AddrPort
	for _, address := range s.config.Sequencers {
		resolved, err := net.ResolveUDPAddr("udp", address)
		if err != nil {
			return fmt.Errorf("%w; give the sequencer as host:port, such as %s", err, defaultSequencer)
		}
		remote := netip.AddrPortFrom(resolved.AddrPort().Addr().Unmap(), resolved.AddrPort().Port())
		if slices.Contains(remotes, remote) {
			return fmt.Errorf("%s is listed twice; list each replica once", remote)
		}
		remotes = append(remotes, remote)
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(remotes[0]))
	if err != nil {
		return err
	}
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
	if len(remotes) > 1 {
		// One address for all, since each replica probes the one that its login came from.
		_ = conn.Close()
		if conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, 0))); err != nil {
			return err
		}
	}
	s.conn, s.remotes = conn, remotes
	s.responder, err = ptp.Respond(ptp.ResponderConfig{Listen: netip.AddrPortFrom(local, s.config.ProbePort), Timestamping: s.config.Timestamping})
	if err != nil {
		return errors.Join(err, s.conn.Close())
	}
	return nil
}

func (s *Sender) awaitReady(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	where := strings.Join(s.config.Sequencers, ", ")
	for !s.machine.Ready() {
		err := s.await(ctx)
		if err == nil && s.machine.State() != wire.Offline {
			err = s.reporter.check(s.machine.Source())
		}
		switch {
		case err == nil:
		case s.machine.State() == wire.Standby && errors.Is(err, context.DeadlineExceeded):
			return fmt.Errorf("no replica at %s leads; list every replica, and check 'tommy cluster status': %w", where, err)
		case !errors.Is(err, context.DeadlineExceeded) || s.machine.State() != wire.Offline:
			return fmt.Errorf("client %d cannot log in to %s: %w", s.config.Client, where, err)
		case s.netErr != nil:
			return fmt.Errorf("no sequencer answers at %s (%w); start 'tommy serve', or check the address: %w", where, s.netErr, err)
		default:
			return fmt.Errorf("%s does not answer client %d; a sequencer ignores an unknown id or a wrong key, so check both, and the address: %w",
				where, s.config.Client, err)
		}
	}
	return nil
}

// run reads the sequencer's datagrams and keeps the timers, until the machine stops.
func (s *Sender) run() {
	defer close(s.stopped)
	defer s.followNames()()
	buffer := make([]byte, wire.MaxDatagram+1)
	startReports := sync.OnceFunc(func() { s.background.Go(s.report) })
	for size, readErr := 0, os.ErrDeadlineExceeded; ; size, readErr = s.conn.Read(buffer) {
		s.mu.Lock()
		if readErr == nil {
			s.machine.Receive(buffer[:size], clock.Now())
		} else if !errors.Is(readErr, os.ErrDeadlineExceeded) {
			s.netErr = errors.Unwrap(readErr)
		}
		s.tick()
		if s.machine.Source() != wire.SourceLibrary {
			startReports()
		}
		s.reportRejections()
		s.wake()
		stopped := s.machine.Err() != nil
		s.mu.Unlock()
		if stopped {
			return
		}
	}
}

func (s *Sender) tick() {
	now := clock.Now()
	next := s.machine.Tick(now, now-int64(s.config.StampLag))
	if s.machine.Err() != nil {
		next = now
	}
	_ = s.conn.SetReadDeadline(time.Now().Add(time.Duration(next - now))) // fails only once closed
}

func (s *Sender) write(replica int, datagram []byte) {
	var err error
	if len(s.remotes) == 1 {
		_, err = s.conn.Write(datagram)
	} else {
		_, err = s.conn.WriteToUDPAddrPort(datagram, s.remotes[replica])
	}
	if err != nil {
		s.sendErrors++
		s.netErr = errors.Unwrap(err)
	}
}

func (s *Sender) noteRejection(number uint64, payload []byte, reason wire.RejectReason) {
	rejection := Rejection{Number: number, Payload: bytes.Clone(payload), Reason: reason.String()}
	if s.config.OnReject != nil {
		s.rejections = append(s.rejections, rejection)
	} else if s.unreported.count++; s.unreported.count == 1 {
		s.unreported.first = rejection
	}
}

// reportRejections calls OnReject without the lock.
func (s *Sender) reportRejections() {
	done := s.machine.Done()
	if rejections := s.rejections; len(rejections) > 0 {
		s.rejections = nil
		s.mu.Unlock()
		for _, rejection := range rejections {
			s.config.OnReject(rejection)
		}
		s.mu.Lock()
	}
	s.told = done
}

func (s *Sender) shutDown() error {
	s.mu.Lock()
	s.machine.Logout()
	s.tick()
	s.mu.Unlock()
	<-s.stopped
	s.background.Wait()
	s.reporter.close()
	return errors.Join(s.conn.Close(), s.responder.Close())
}

func randomNumber() uint64 {
	var number [8]byte
	_, _ = rand.Read(number[:]) // never fails
	return binary.BigEndian.Uint64(number[:])
}
