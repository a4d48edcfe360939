package client

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

func startFeed(t testing.TB, historySize int) (*feedFixture, context.Context) {
	f := newFeedFixture(historySize)
	t.Cleanup(f.close)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return f, ctx
}

func mustSubscribe(t testing.TB, config SubscriberConfig) *Subscriber {
	t.Helper()
	s, err := Subscribe(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func TestSubscribersGetWholeBatchesDespiteLoss(t *testing.T) {
	f, ctx := startFeed(t, 32<<20)
	random := rand.New(rand.NewPCG(1, 1))
	f.lose = func() bool { return random.IntN(4) == 0 }
	// A silent first server must not hide the second.
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	config := f.config()
	config.Rerequest = append([]string{silent.LocalAddr().String()}, config.Rerequest...)

	subscribers := []*Subscriber{mustSubscribe(t, config), mustSubscribe(t, config)}
	payload := bytes.Repeat([]byte("order"), 100)
	f.publishBatches(3, feed.MaxBatch, payload)
	defer f.end()()
	subscribers = append(subscribers, mustSubscribe(t, config)) // joins when all is over

	for _, s := range subscribers {
		for rank := range uint64(3) {
			b, err := s.Next(ctx)
			if err != nil || b.Rank != rank || len(b.Events) != feed.MaxBatch || b.Next != b.First+feed.MaxBatch || b.Session != "SESSION001" {
				t.Fatalf("rank %d: got rank %d, %d events, %v", rank, b.Rank, len(b.Events), err)
			}
			for i, e := range b.Events {
				if e.Number != b.First+uint64(i) || !bytes.Equal(e.Payload, payload) {
					t.Fatalf("rank %d, event %d: %+v", rank, i, e)
				}
			}
		}
		if _, err := s.Next(ctx); !errors.Is(err, io.EOF) || s.Stats().Replies == 0 {
			t.Fatalf("at the end: %v, %+v", err, s.Stats())
		}
	}
}

func TestSubscriberReportsWhatIsNoLongerKept(t *testing.T) {
	f, ctx := startFeed(t, 0)
	f.publishBatches(100, 1, make([]byte, feed.MaxPayload))
	defer f.end()()
	if _, err := mustSubscribe(t, f.config()).Next(ctx); !errors.Is(err, ErrGap) || !strings.Contains(err.Error(), "no longer kept") {
		t.Errorf("got %v", err)
	}
}

func TestSubscriberHearsOnlyItsOwnGroup(t *testing.T) {
	f, ctx := startFeed(t, 0)
	mustSubscribe(t, f.config())
	s := mustSubscribe(t, SubscriberConfig{Feeds: f.config().Feeds[:1]})
	f.send(1, mold.AppendHeartbeat(nil, mold.Session([]byte("SESSION002")), 1))
	f.send(0, make([]byte, 9000))
	f.publishBatches(1, 1, nil)
	if _, err := s.Next(ctx); err != nil || s.Stats() != (SubscriberStats{Packets: 2, Malformed: 1}) {
		t.Errorf("got %v, %+v", err, s.Stats())
	}
}

func TestSubscriberNextCanBeInterrupted(t *testing.T) {
	f, ctx := startFeed(t, 0)
	s := mustSubscribe(t, f.config())
	for i := range 200 {
		short, cancel := context.WithTimeout(ctx, time.Duration(i)*time.Microsecond)
		if _, err := s.Next(short); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		cancel()
	}
	time.AfterFunc(5*time.Millisecond, func() { f.publishBatches(1, 1, nil) })
	if _, err := s.Next(ctx); err != nil {
		t.Fatal(err)
	}
	time.AfterFunc(5*time.Millisecond, func() { s.Close() })
	if _, err := s.Next(ctx); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}

func TestSubscriberStaysInItsCallersNamespace(t *testing.T) {
	testenv.Root(t)
	runtime.LockOSThread() // the thread ends with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		testenv.Missing(t, "needs a network namespace: "+err.Error())
	}
	// Loopback has no route for IPv6 multicast, so that case needs a link.
	link := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near"}, PeerName: "far"}
	from := &netlink.Addr{IPNet: &net.IPNet{IP: net.ParseIP("fd77::1"), Mask: net.CIDRMask(64, 128)}, Flags: unix.IFA_F_NODAD}
	err := errors.Join(netlink.LinkAdd(link), netlink.AddrAdd(link, from))
	for _, name := range []string{"lo", "far", "near"} {
		err = errors.Join(err, netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}))
	}
	if err != nil {
		t.Fatal(err)
	}
	for address, device := range map[string]string{"127.0.0.1:7410": "", "[::1]:7410": "", "[ff15::77]:7410": "near"} {
		s := mustSubscribe(t, SubscriberConfig{Feeds: []string{address}, Interface: device})
		done := make(chan error, 1)
		go func() { _, err := s.Next(t.Context()); done <- err }()
		for start := time.Now(); len(done) == 0 && time.Since(start) < 20*time.Second; time.Sleep(5 * time.Millisecond) {
			// A new link takes a moment to get its routes.
			if conn, err := net.Dial("udp", address); err == nil {
				_, _ = conn.Write(mold.AppendEndOfSession(nil, mold.Session([]byte("SESSION001")), 1))
				conn.Close()
			}
		}
		s.Close()
		if err := <-done; !errors.Is(err, io.EOF) {
			t.Errorf("%s: %v", address, err)
		}
	}
}

func TestSubscribeRefusesBadConfig(t *testing.T) {
	group := []string{"239.79.0.1:17412"}
	for want, config := range map[string]SubscriberConfig{
		"write it as host:port": {Feeds: []string{"239.79.0.1"}},
		"port is missing":       {Feeds: []string{"127.0.0.1:0"}},
		"at most a feed B":      {Feeds: make([]string, 3)},
		"give at most 8":        {Feeds: group, Rerequest: make([]string, 9)},
		"server's own address":  {Feeds: group, Rerequest: group},
		"lists the interfaces":  {Feeds: group, Interface: "nowhere0"},
		"2 interfaces given":    {Feeds: group, Interfaces: []string{"lo", "lo"}},
		"set only one":          {Feeds: group, Interface: "lo", Interfaces: []string{"lo"}},
		"10 printable":          {Feeds: group, Session: "short"},
		"must be positive":      {Feeds: group, GapTimeout: -1},
	} {
		if _, err := Subscribe(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// subscriberRound returns functions that publish 512 batches of one event, and read them.
func subscriberRound(t testing.TB, lose func() bool) (publish, read func()) {
	f, ctx := startFeed(t, 1<<20)
	f.lose = lose
	s, payload := mustSubscribe(t, f.config()), make([]byte, 32)
	publish = func() {
		f.publishBatches(512, 1, payload)
		f.send(0, mold.AppendHeartbeat(f.buffer[:0], f.session, f.history.Next()))
	}
	return publish, func() {
		for range 512 {
			if _, err := s.Next(ctx); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestSubscriberAllocatesNothing(t *testing.T) {
	packets := 0
	publish, read := subscriberRound(t, func() bool { packets++; return packets%16 < 3 })
	if allocations := testing.AllocsPerRun(100, func() { publish(); read() }); allocations > 0 {
		t.Errorf("%v allocations for 512 batches", allocations)
	}
}

// BenchmarkSubscriber times only the reading, of both feeds.
func BenchmarkSubscriber(b *testing.B) {
	publish, read := subscriberRound(b, func() bool { return false })
	var reading time.Duration
	for b.Loop() {
		publish()
		start := time.Now()
		read()
		reading += time.Since(start)
	}
	b.ReportMetric(float64(reading)/float64(b.N*512), "ns/event")
}
