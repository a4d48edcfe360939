package clienttest

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// skewedSite starts servers on loopback, with clocks that are a second further ahead each.
func skewedSite(t *testing.T, servers int, flags ...string) (*site, *client.Sender) {
	t.Parallel()
	built.Do(func() { program = testenv.Build(t, scratch) })
	r, err := rig.New(rig.Config{Program: program, Servers: servers, Clients: 1, Settings: "clocks.max_uncertainty = \"50ms\"\nordering.max_hold = \"250ms\""})
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	for _, server := range r.Servers {
		server.Flags = append([]string{fmt.Sprintf("--drill-clock-skew=%ds", server.Number)}, flags...)
	}
	must(t, rig.Start(ctx, r.Servers...))
	sender, err := client.Dial(ctx, client.SenderConfig{Sequencers: r.Sequencers(), Client: 1, Key: r.Secrets[1]})
	must(t, err)
	t.Cleanup(func() { _ = sender.Close() })
	return &site{Rig: r, t: t, ctx: ctx}, sender
}

func TestClockModelFollowsTheLeader(t *testing.T) {
	s, sender := skewedSite(t, 3)
	awaitModelOf := func(leader, earlier *rig.Server) {
		s.await(func() error {
			model, known := sender.Clock()
			of := func(server *rig.Server) bool {
				skew, now := time.Duration(server.Number)*time.Second, time.Now()
				return (model.Offset-skew).Abs() < 100*time.Millisecond &&
					(time.Unix(0, model.SequencerTime(now)).Sub(now)-skew).Abs() < 100*time.Millisecond
			}
			if known && !of(leader) && !of(earlier) {
				t.Fatalf("the model %+v is no leader's", model)
			}
			return rig.Unless(known && of(leader), "the model is %+v, and the leader %d", model, leader.Number)
		})
	}
	first, err := s.Leader(s.ctx)
	must(t, err)
	awaitModelOf(first, first)
	first.Kill()
	var second *rig.Server
	s.await(func() error {
		if second, err = s.Leader(s.ctx); err != nil {
			return err
		}
		return rig.Unless(second != first, "no new leader")
	})
	awaitModelOf(second, first)
	second.Kill()
	s.await(func() error {
		_, known := sender.Clock()
		return rig.Unless(!known, "there is a model, but no leader")
	})
}

func TestInstantIsTheSameHoweverABatchComes(t *testing.T) {
	own := netip.MustParseAddr("127.79.1.1") // no outgoing connection takes its ports
	soup, err := rig.FreeAddress(netlab.NewLoopback(own, own).Hosts[0])
	must(t, err)
	s, sender := skewedSite(t, 1, "--soup-listen", soup.String())
	config := client.SubscriberConfig{From: 1, Hold: time.Second, Clock: sender}
	live, err := s.Subscribe(config)
	must(t, err)
	_, err = sender.Send(s.ctx, nil)
	must(t, err)
	must(t, sender.Flush(s.ctx))
	asking, err := s.Subscribe(config)
	must(t, err)
	config.Soup = []string{soup.String()}
	tcp, err := client.Subscribe(config)
	must(t, err)
	defer tcp.Close()

	batches := make(chan client.Batch)
	for _, subscriber := range []*client.Subscriber{live, asking, tcp} {
		go func() {
			batch, err := subscriber.Next(s.ctx)
			// The sequencer's clock is a second ahead.
			if early := time.Until(time.Unix(-1, batch.Due)); err != nil || !batch.Held || early > 50*time.Millisecond {
				t.Errorf("%+v came %v early: %v, %+v", batch, early, err, subscriber.Stats())
			}
			batches <- batch
		}()
	}
	if a, b, c := <-batches, <-batches, <-batches; a.Due != b.Due || a.Due != c.Due {
		t.Errorf("the instants are %d, %d and %d", a.Due, b.Due, c.Due)
	}
	if asking.Stats().Replies == 0 || tcp.Stats().Streamed == 0 {
		t.Errorf("the batch did not come by re-request and TCP: %+v, %+v", asking.Stats(), tcp.Stats())
	}
}
