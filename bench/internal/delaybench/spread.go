package delaybench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/client"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
)

const (
	// batchEvery leaves the cores to the sequencer between the subscribers' spins.
	batchEvery = 5 * time.Millisecond
	// spreadWarmUp is the batches that are left out, while the models settle.
	spreadWarmUp = 400
)

// SpreadConfig says how two subscribers get their batches. The second one's feed is farDelay longer.
type SpreadConfig struct {
	Program   string        // the tommy binary; empty means the running program
	Hold      time.Duration // 0 for none
	FarProbes bool          // the second one's probes take the long path too
	Batches   int
}

// Spread is how far apart Next returned the same batch to the two. It covers those not held too.
type Spread struct {
	P50     int64 `json:"p50_ns"`
	P99     int64 `json:"p99_ns"`
	Batches int   `json:"batches"`
	NotHeld int   `json:"not_held"` // by one subscriber or both
	// ModelP50 is the part that is due to the models: how far apart the two aimed.
	ModelP50 int64 `json:"model_p50_ns"`
}

type subscriberPlan struct {
	SpreadConfig
	Sequencer, Feed, Rerequest netip.AddrPort
	Keys                       string
	Index                      int
}

// receipt times one batch on the system clock, which all processes share.
type receipt struct {
	At, Aim int64
	Held    bool
}

// MeasureSpread runs a sequencer and two subscribers, each in a process with its own skewed clock.
func MeasureSpread(ctx context.Context, config SpreadConfig) (spread Spread, err error) {
	r, err := rig.New(rig.Config{Program: config.Program, Servers: 1, Clients: 3})
	if err != nil {
		return spread, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	r.Feeds = make([]netip.AddrPort, 2)
	for i := range r.Feeds {
		if r.Feeds[i], err = r.NewFeed(false); err != nil {
			return spread, err
		}
	}
	server := r.Servers[0]
	if err := rig.Start(ctx, server); err != nil {
		return spread, err
	}
	var subscribers [2]*rig.Process
	for i := range subscribers {
		plan, err := json.Marshal(subscriberPlan{config, server.Listen, r.Feeds[i], server.Rerequest, r.Keys, i})
		if err != nil {
			return spread, err
		}
		if subscribers[i], err = r.Spawn(r.Client, r.Program, "bench", "subscriber", string(plan)); err != nil {
			return spread, err
		}
		if _, err := subscribers[i].Stdout.ReadString('\n'); err != nil {
			return spread, errors.Join(err, subscribers[i].Wait())
		}
	}
	if err := sendBatches(ctx, r, spreadWarmUp+config.Batches); err != nil {
		return spread, err
	}
	var receipts [2][]receipt
	for i, subscriber := range subscribers {
		if err := errors.Join(json.NewDecoder(subscriber.Stdout).Decode(&receipts[i]), subscriber.Wait()); err != nil {
			return spread, err
		}
	}
	return compare(receipts[0][spreadWarmUp:], receipts[1][spreadWarmUp:]), nil
}

// sendBatches sends one client's events, so each is a batch.
func sendBatches(ctx context.Context, r *rig.Rig, count int) error {
	sender, err := client.Dial(ctx, client.SenderConfig{Sequencers: r.Sequencers(), Client: 3, KeyFile: keys.Path(r.Keys, 3)})
	if err != nil {
		return err
	}
	for i := 0; i < count && err == nil; i++ {
		pause(ctx, batchEvery)
		_, err = sender.Send(ctx, nil)
		err = errors.Join(err, ctx.Err())
	}
	return errors.Join(err, sender.Close())
}

func compare(near, far []receipt) Spread {
	var apart, aims []int64
	spread := Spread{Batches: len(near)}
	for i, a := range near {
		b := far[i]
		if apart = append(apart, max(a.At-b.At, b.At-a.At)); a.Held && b.Held {
			aims = append(aims, max(a.Aim-b.Aim, b.Aim-a.Aim))
		} else {
			spread.NotHeld++
		}
	}
	slices.Sort(apart)
	spread.P50, spread.P99 = apart[len(apart)/2], apart[len(apart)*99/100]
	if slices.Sort(aims); len(aims) > 0 {
		spread.ModelP50 = aims[len(aims)/2]
	}
	return spread
}

// Subscriber is one process of MeasureSpread. It prints a line once it listens, and its receipts at the end.
func Subscriber(ctx context.Context, planJSON string, out io.Writer) error {
	var plan subscriberPlan
	if err := json.Unmarshal([]byte(planJSON), &plan); err != nil {
		return err
	}
	clock.Skew(time.Duration(3-10*plan.Index) * time.Second)
	sender, subscriber, err := plan.open(ctx)
	if err != nil {
		return err
	}
	defer sender.Close()
	defer subscriber.Close()
	if err := pinThread(plan.Index); err != nil {
		return err
	}
	fmt.Fprintln(out, "ready")
	receipts := make([]receipt, spreadWarmUp+plan.Batches)
	ctx, cancel := context.WithTimeout(ctx, 3*rig.Patience+2*batchEvery*time.Duration(len(receipts)))
	defer cancel()
	for i := range receipts {
		batch, err := subscriber.Next(ctx)
		now := time.Now().UnixNano()
		if err != nil {
			return err
		}
		if len(batch.Events) != 1 || batch.Events[0].Number != uint64(i+1) {
			return fmt.Errorf("batch %d is not event %d alone", batch.Rank, i+1)
		}
		model, known := sender.Clock()
		receipts[i] = receipt{now, batch.Due - int64(model.Offset), batch.Held && known}
	}
	return json.NewEncoder(out).Encode(receipts)
}

func (p subscriberPlan) open(ctx context.Context) (sender *client.Sender, subscriber *client.Subscriber, err error) {
	id, far := uint16(p.Index+1), p.Index > 0
	login := client.SenderConfig{Client: id, KeyFile: keys.Path(p.Keys, id)}
	if far && p.FarProbes {
		if p.Sequencer, login.ProbePort, err = openLongPath(p.Sequencer); err != nil {
			return nil, nil, err
		}
	}
	if far {
		if p.Feed, err = delayFeed(p.Feed); err != nil {
			return nil, nil, err
		}
	}
	login.Sequencers = []string{p.Sequencer.String()}
	if sender, err = client.Dial(ctx, login); err != nil {
		return nil, nil, err
	}
	config := client.SubscriberConfig{Feeds: []string{p.Feed.String()}, Rerequest: []string{p.Rerequest.String()}, Hold: p.Hold}
	if p.Hold > 0 {
		config.Clock = sender
	}
	if subscriber, err = client.Subscribe(config); err != nil {
		return nil, nil, errors.Join(err, sender.Close())
	}
	return sender, subscriber, nil
}

// delayFeed passes a unicast feed on to the next port, farDelay later, until the process ends.
func delayFeed(feed netip.AddrPort) (netip.AddrPort, error) {
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1) // as in openLongPath
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(feed))
	if err != nil {
		return feed, err
	}
	next, to := netip.AddrPortFrom(feed.Addr(), feed.Port()+1), new(atomic.Value)
	to.Store(next)
	go delay(conn, conn, new(atomic.Value), to)
	return next, nil
}

// pinThread keeps the caller on the nth of its cores, or the two subscribers might spin on one in turn.
func pinThread(n int) error {
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	n %= allowed.Count()
	for cpu := 0; n >= 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Zero()
			one.Set(cpu)
			n--
		}
	}
	runtime.LockOSThread()
	return unix.SchedSetaffinity(0, &one)
}
