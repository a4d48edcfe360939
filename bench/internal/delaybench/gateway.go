package delaybench

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
)

// gatewayPlan is what one process sends.
type gatewayPlan struct {
	Sequencer netip.AddrPort
	Keys      string
	First     uint16 // of its clients
	Far       bool
	Length    time.Duration
}

// Gateway is one process of senders. It prints a line once they have logged in, starts on a line
// of input, and at the end prints how many events were acknowledged.
func Gateway(ctx context.Context, planJSON string, input io.Reader, out io.Writer) error {
	var plan gatewayPlan
	if err := json.Unmarshal([]byte(planJSON), &plan); err != nil {
		return err
	}
	var senders [perProcess]*client.Sender
	var group errgroup.Group
	for i := range senders {
		group.Go(func() (err error) { senders[i], err = plan.dial(ctx, plan.First+uint16(i)); return err })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	fmt.Fprintln(out, "ready")
	if _, err := bufio.NewReader(input).ReadString('\n'); err != nil {
		return err
	}
	sent, err := plan.send(ctx, senders[:])
	if err != nil {
		return err
	}
	for _, sender := range senders {
		group.Go(sender.Close)
	}
	if err = group.Wait(); err == nil {
		_, err = fmt.Fprintln(out, sent)
	}
	return err
}

func (p gatewayPlan) dial(ctx context.Context, id uint16) (_ *client.Sender, err error) {
	config, to := client.SenderConfig{Client: id, KeyFile: keys.Path(p.Keys, id)}, p.Sequencer
	if p.Far && id == farClient {
		if to, config.ProbePort, err = openLongPath(to); err != nil {
			return nil, err
		}
	}
	config.Sequencers = []string{to.String()}
	return client.Dial(ctx, config)
}

// send keeps a Poisson schedule. After a freeze it catches up at once, as a gateway would with
// the orders that had queued for it.
func (p gatewayPlan) send(ctx context.Context, senders []*client.Sender) (sent int, err error) {
	random, payload, start := rand.New(rand.NewPCG(1, uint64(p.First))), make([]byte, 32), time.Now()
	for due := time.Duration(0); due < p.Length && err == nil; sent++ {
		sleepUntil(start.Add(due))
		binary.BigEndian.PutUint64(payload, uint64(time.Now().UnixNano()))
		_, err = senders[random.IntN(len(senders))].Send(ctx, payload)
		due += time.Duration(random.ExpFloat64() * float64(time.Second) * processes / rate)
	}
	return sent, err
}

// sleepUntil is finer than Go's timers, which round an idle process's sleep up to a millisecond.
func sleepUntil(at time.Time) {
	for left := time.Until(at); left > 0; left = time.Until(at) {
		length := unix.NsecToTimespec(int64(left))
		_ = unix.Nanosleep(&length, nil) // a signal only shortens it
	}
}
