package feed

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"sort"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

const (
	ms       = int64(time.Millisecond)
	fromFeed = -1
)

type arrival struct {
	at     int64
	server int
	packet []byte
}

// network plays a log to a Receiver over lossy feeds, and answers its requests.
type network struct {
	log      *testLog
	random   *rand.Rand
	loss     float64
	jitter   int64
	oldest   []uint64 // by server; 0 for one that is down
	arrivals []arrival
	now      int64
}

func newNetwork(seed uint64, messages int, oldest ...uint64) *network {
	return &network{log: newLog(seed, messages), random: rand.New(rand.NewPCG(seed, 3)), jitter: 1, oldest: oldest}
}

func (n *network) send(at int64, server int, packet []byte) {
	for copies := 1 + n.random.IntN(10)/9; copies > 0; copies-- {
		if n.random.Float64() >= n.loss {
			a := arrival{at + ms/10 + n.random.Int64N(n.jitter), server, packet}
			i := sort.Search(len(n.arrivals), func(i int) bool { return n.arrivals[i].at > a.at })
			n.arrivals = slices.Insert(n.arrivals, i, a)
		}
	}
}

// publish sends one feed, from message first to the end, in packets cut its own way.
func (n *network) publish(first uint64) {
	for first < n.log.next() {
		packet, next := n.log.packet(first, first+1+n.random.Uint64N(30))
		n.send(int64(first)*ms/100, fromFeed, packet)
		first = next
	}
	for i := range int64(30) {
		n.send(int64(first)*ms/100+i*ms, fromFeed, mold.AppendEndOfSession(nil, sessionA, first))
	}
}

func (n *network) answer(r Request) {
	switch oldest := n.oldest[r.Server]; {
	case oldest == 0 || n.random.Float64() < n.loss:
	case r.Header.First < oldest:
		n.send(n.now, r.Server, mold.AppendHeartbeat(nil, sessionA, oldest))
	default:
		packet, _ := n.log.packet(r.Header.First, r.Header.First+uint64(r.Header.Count))
		n.send(n.now, r.Server, packet)
	}
}

// drive runs r to its first error, and checks each delivery against the log from message from on.
func (n *network) drive(t *testing.T, r *Receiver, from uint64) (undelivered []Delivery, err error) {
	t.Helper()
	want := slices.DeleteFunc(slices.Clone(n.log.deliveries), func(d Delivery) bool { return d.First < from })
	for range 1_000_000 {
		d, err := r.Next()
		if err != nil {
			return want, err
		}
		if d != nil {
			if len(want) == 0 || !sameDelivery(*d, want[0]) {
				t.Fatalf("wrong delivery of messages %d to %d", d.First, d.Next-1)
			}
			want = want[1:]
			continue
		}
		for _, request := range r.Poll(n.now) {
			n.answer(request)
		}
		n.wait(t, r)
	}
	t.Fatal("the receiver spins")
	return nil, nil
}

func (n *network) wait(t *testing.T, r *Receiver) {
	wake := r.Deadline()
	if len(n.arrivals) > 0 {
		wake = min(wake, n.arrivals[0].at+n.random.Int64N(ms/10))
	}
	if wake == Never {
		t.Fatal("the receiver would wait for ever")
	}
	for n.now = max(n.now, wake); len(n.arrivals) > 0 && n.arrivals[0].at <= n.now; n.arrivals = n.arrivals[1:] {
		if a := n.arrivals[0]; a.server == fromFeed {
			r.Packet(a.packet)
		} else {
			r.Reply(a.server, a.packet)
		}
	}
}

func sameDelivery(a, b Delivery) bool {
	same := slices.EqualFunc(a.Events, b.Events, func(x, y Event) bool {
		return x.Flags == y.Flags && x.Rank == y.Rank && x.Number == y.Number && bytes.Equal(x.Payload, y.Payload)
	})
	a.Events, b.Events = nil, nil
	return same && reflect.DeepEqual(a, b)
}

func (n *network) mustDeliverAll(t *testing.T, config ReceiverConfig) Stats {
	t.Helper()
	config.Servers = len(n.oldest)
	r := NewReceiver(config)
	if left, err := n.drive(t, r, config.From); !errors.Is(err, io.EOF) || len(left) > 0 {
		t.Fatalf("%+v: ended with %v and %d deliveries left", config, err, len(left))
	}
	return r.Stats()
}
