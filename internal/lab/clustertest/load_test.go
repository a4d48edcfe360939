package clustertest

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/mold"
)

const clients = 3

// load is senders that never stop, a subscriber, and a raw capture of the feed.
type load struct {
	senders [clients]*client.Sender
	heavy   atomic.Bool
	gate    sync.RWMutex // holding it stops the senders between two events
	stop    func()

	mu        sync.Mutex
	failure   error
	first     [clients]uint64 // the number of each client's first event
	accepted  [clients][]span
	feed      []delivery
	session   string
	checksums map[uint64]uint32 // the checksum of each message captured
	captured  uint64            // the highest number of a message captured
	bytes     int
}

// span is when an event truly happened: within the call that sent it.
type span struct{ from, to int64 }

type delivery struct {
	client          int // from 0
	number          uint64
	late, uncertain bool
}

func payload(sender int, number uint64) []byte { return fmt.Appendf(nil, "%d:%d;", sender, number) }

// startLoad follows a session other than the one given.
func (s *fixture) startLoad(oldSession string) {
	l := &load{checksums: map[uint64]uint32{}}
	var capture *net.UDPConn
	host := s.rig.Client
	s.must(host.Do(func() (err error) {
		if capture, err = net.ListenMulticastUDP("udp4", nil, net.UDPAddrFromAddrPort(s.rig.Feeds[0])); err != nil {
			return err
		}
		return capture.SetReadBuffer(4 << 20)
	}))
	subscriber, err := s.rig.Subscribe(client.SubscriberConfig{From: 1, GapTimeout: patience})
	s.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	work := func(job func() error) {
		workers.Go(func() {
			err := job()
			l.mu.Lock()
			defer l.mu.Unlock()
			if ctx.Err() == nil {
				l.failure = errors.Join(l.failure, err)
			}
		})
	}
	l.stop = sync.OnceFunc(func() {
		cancel()
		_, _ = capture.Close(), subscriber.Close()
		workers.Wait()
		for _, sender := range l.senders {
			if sender != nil {
				workers.Go(func() { _ = sender.Close() }) // check has flushed
			}
		}
		workers.Wait()
	})
	s.load = l
	s.Cleanup(l.stop)
	work(func() error { return l.capture(capture, oldSession) })
	work(func() error { return l.subscribe(ctx, subscriber) })
	dialing, done := context.WithTimeout(ctx, patience)
	defer done()
	dialled := make(chan error, clients)
	for i := range l.senders {
		go func() {
			dialled <- host.Do(func() (err error) {
				l.senders[i], err = client.Dial(dialing, client.SenderConfig{Sequencers: s.rig.Sequencers(), Client: uint16(i + 1), KeyFile: keys.Path(s.rig.Keys, uint16(i+1))})
				return err
			})
		}()
	}
	s.must(errors.Join(<-dialled, <-dialled, <-dialled))
	for i, sender := range l.senders {
		l.first[i] = sender.Stats().Last + 1
		work(func() error { return l.send(ctx, i) })
	}
}

func (l *load) send(ctx context.Context, i int) error {
	for number := l.first[i]; ctx.Err() == nil; number++ {
		event := payload(i, number)
		if !l.heavy.Load() {
			time.Sleep(2 * time.Millisecond)
		} else if event = append(event, make([]byte, 1000)...); number%8 == 0 {
			time.Sleep(time.Millisecond)
		}
		l.gate.RLock()
		from := time.Now().UnixNano()
		got, err := l.senders[i].Send(ctx, event)
		if err == nil {
			l.mu.Lock()
			l.accepted[i] = append(l.accepted[i], span{from, time.Now().UnixNano()})
			l.mu.Unlock()
		}
		l.gate.RUnlock()
		if err != nil || got != number {
			return fmt.Errorf("client %d sent event %d as %d: %w", i+1, number, got, err)
		}
	}
	return nil
}

func (l *load) subscribe(ctx context.Context, subscriber *client.Subscriber) error {
	for {
		batch, err := subscriber.Next(ctx)
		if err != nil {
			return fmt.Errorf("subscriber: %w", err)
		}
		for _, e := range batch.Events {
			i := int(e.Client) - 1
			if want := string(payload(i, e.Number)); string(e.Payload[:min(len(want), len(e.Payload))]) != want {
				return fmt.Errorf("event %s has the payload %.20q", want, e.Payload)
			}
			l.mu.Lock()
			l.feed, l.bytes = append(l.feed, delivery{i, e.Number, e.Late, e.Uncertain}), l.bytes+len(e.Payload)
			l.mu.Unlock()
		}
	}
}

// capture sees what a subscriber hides: a message number that is published twice.
func (l *load) capture(conn *net.UDPConn, oldSession string) error {
	for buffer := make([]byte, 2*mold.MaxPacket); ; {
		size, err := conn.Read(buffer)
		if err == nil {
			err = l.notePacket(buffer[:size], oldSession)
		}
		if err != nil {
			return fmt.Errorf("capture: %w", err)
		}
	}
}

func (l *load) notePacket(packet []byte, oldSession string) error {
	header, blocks, err := mold.Parse(packet)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	session := header.Session.String()
	if l.session == "" {
		l.session = session
	}
	if session != l.session || session == oldSession || header.Count == mold.EndOfSession {
		return fmt.Errorf("session %s does not go on: %+v", l.session, header)
	}
	for number := header.First; number < header.Next(); number++ {
		var message []byte
		message, blocks, _ = mold.NextBlock(blocks)
		if err := l.noteChecksum(number, message); err != nil {
			return err
		}
		l.captured = max(l.captured, number)
	}
	return nil
}

func (l *load) noteChecksum(number uint64, message []byte) error {
	checksum := crc32.ChecksumIEEE(message)
	if earlier, seen := l.checksums[number]; seen && earlier != checksum {
		return fmt.Errorf("message %d has two meanings", number)
	}
	l.checksums[number] = checksum
	return nil
}

// observe waits for a condition on what the load has seen.
func (s *fixture) observe(obstacle func(*load) error) {
	s.Helper()
	s.await(func() error {
		s.Helper()
		s.load.mu.Lock()
		defer s.load.mu.Unlock()
		s.must(s.load.failure)
		return obstacle(s.load)
	})
}

// progress waits until events that each client has yet to send are committed.
func (s *fixture) progress() {
	s.Helper()
	var goal [clients]uint64
	for i, sender := range s.load.senders {
		goal[i] = sender.Stats().Last + 20
	}
	for i, sender := range s.load.senders {
		s.observe(func(*load) error {
			stats := sender.Stats()
			return rig.Unless(stats.Done >= goal[i], "client %d is stuck before event %d: %+v", i+1, goal[i], stats)
		})
	}
}

// dial logs client 1 in from the clients' host. The caller closes the sender.
func (s *fixture) dial(ctx context.Context) (sender *client.Sender) {
	s.must(s.rig.Client.Do(func() (err error) {
		sender, err = client.Dial(ctx, client.SenderConfig{Sequencers: s.rig.Sequencers(), Client: 1, KeyFile: keys.Path(s.rig.Keys, 1)})
		return err
	}))
	return sender
}
