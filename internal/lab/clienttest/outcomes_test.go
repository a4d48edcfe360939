package clienttest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
)

// wantErr checks that an error matches each target.
func wantErr(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Errorf("got %v, want %v", err, target)
		}
	}
}

// record keeps what a callback is told.
type record[T any] struct {
	mu   sync.Mutex
	told []T
}

func (r *record[T]) add(value T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.told = append(r.told, value)
}

func (r *record[T]) all() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.told)
}

func (s *site) awaitState(sender *client.Sender, states *record[string], want string) {
	s.t.Helper()
	s.await(func() error {
		told, state := states.all(), sender.Stats().State
		return rig.Unless(state == want && len(told) > 0 && told[len(told)-1] == want, "the state is %s after %v, not %s", state, told, want)
	})
}

func (s *site) shortly() context.Context {
	ctx, cancel := context.WithTimeout(s.ctx, 200*time.Millisecond)
	s.t.Cleanup(cancel)
	return ctx
}

// Six goroutines send while the client is suspended and resumed, and the server that leads is killed.
func TestOutcomesAgreeWithTheFeed(t *testing.T) {
	for name, servers := range map[string]int{"restart": 1, "failover": 3} {
		t.Run(name, func(t *testing.T) {
			s := newLoopbackSite(t, servers)
			var outcomes, waited record[client.Outcome]
			sender := s.dialWith(client.SenderConfig{OnOutcome: outcomes.add})
			load, stop := context.WithCancel(s.ctx)
			var group sync.WaitGroup
			defer group.Wait()
			defer stop()
			for range 6 {
				group.Go(func() {
					for ; load.Err() == nil; time.Sleep(time.Millisecond) {
						if number, err := sender.Send(load, []byte("order")); err == nil {
							waited.add(client.Outcome{Number: number, Err: sender.Wait(s.ctx, number)})
						}
					}
				})
			}
			progress := func() {
				goal := sender.Stats().Last + 20
				s.await(func() error { return rig.Unless(sender.Stats().Done >= goal, "stuck at %+v", sender.Stats()) })
			}
			findLeader := func() {
				if servers > 1 {
					leader, err := s.Leader(s.ctx)
					must(t, err)
					s.server = leader
				}
			}
			findLeader()
			progress()
			s.operate("suspend")
			progress()
			if s.server.Kill(); servers == 1 {
				must(t, rig.Start(s.ctx, s.server))
			}
			progress()
			findLeader()
			s.operate("resume")
			progress()
			stop()
			group.Wait()
			last := s.send(sender, "last")
			wantErr(t, sender.Close(), client.ErrSuspended)

			published, told := s.published(last), outcomes.all()
			if len(told) != int(last) || len(waited.all()) != int(last)-1 {
				t.Fatalf("%d events have %d outcomes and %d waits", last, len(told), len(waited.all()))
			}
			for i, outcome := range slices.Concat(told, waited.all()) {
				if i < len(told) && outcome.Number != uint64(i+1) {
					t.Fatalf("outcome %d is that of event %d", i+1, outcome.Number)
				}
				var rejection client.Rejection
				rejected := errors.As(outcome.Err, &rejection) && rejection.Number == outcome.Number && string(rejection.Payload) == "order"
				if on := published[outcome.Number]; on && outcome.Err != nil || !on && !rejected {
					t.Fatalf("event %d: on the feed %v, outcome %v", outcome.Number, on, outcome.Err)
				}
			}
		})
	}
}

// published reads the feed up to an event, and returns the numbers that it holds.
func (s *site) published(last uint64) map[uint64]bool {
	subscriber, err := s.Subscribe(client.SubscriberConfig{From: 1, GapTimeout: patience})
	must(s.t, err)
	numbers := map[uint64]bool{}
	for !numbers[last] {
		batch, err := subscriber.Next(s.ctx)
		must(s.t, err)
		for _, event := range batch.Events {
			numbers[event.Number] = true
		}
	}
	return numbers
}

func TestUnknownIsNeverSuccess(t *testing.T) {
	s := newLoopbackSite(t, 1)
	var outcomes record[client.Outcome]
	first := s.dialWith(client.SenderConfig{OnOutcome: outcomes.add})
	good := s.send(first, "good")
	must(t, first.Wait(s.ctx, good))
	s.operate("suspend")
	bad := s.send(first, "bad")
	wantErr(t, first.Wait(s.ctx, bad), client.ErrRejected, client.ErrSuspended)
	s.operate("resume")
	for _, number := range []uint64{0, bad + 1} {
		wantErr(t, first.Wait(s.ctx, number), client.ErrUnknownOutcome)
	}

	// The server comes back elsewhere, where another run logs in, and then at its old address.
	s.server.Kill()
	lost := s.send(first, "lost")
	wantErr(t, first.Wait(s.shortly(), lost), client.ErrUnknownOutcome, context.DeadlineExceeded)
	home := s.server.Listen
	s.server.Flags = []string{"--listen=127.79.1.1:0"}
	must(t, rig.Start(s.ctx, s.server))
	second := s.dialWith(client.SenderConfig{})
	wantErr(t, second.Wait(s.ctx, good), client.ErrUnknownOutcome)
	wantErr(t, second.Wait(s.ctx, bad), client.ErrSuspended)
	if reused := s.send(second, "other"); reused != lost || second.Wait(s.ctx, reused) != nil {
		t.Fatalf("the second run's event %d is not on the feed as %d", reused, lost)
	}
	_ = second.Close()
	s.server.Kill()
	s.server.Listen, s.server.Flags = home, nil
	must(t, rig.Start(s.ctx, s.server))

	wantErr(t, first.Wait(s.ctx, lost), client.ErrUnknownOutcome, client.ErrReplaced)
	wantErr(t, first.Flush(s.ctx), client.ErrUnknownOutcome, client.ErrReplaced, client.ErrRejected)
	wantErr(t, first.Close(), client.ErrUnknownOutcome)
	wantErr(t, first.Stats().Err, client.ErrReplaced)
	must(t, first.Wait(s.ctx, good))
	told := outcomes.all()
	if len(told) != 3 {
		t.Fatalf("outcomes: %v", told)
	}
	for i, want := range []error{nil, client.ErrSuspended, client.ErrUnknownOutcome} {
		wantErr(t, told[i].Err, want)
	}
}

func TestCloseEndsAWaitAsUnknown(t *testing.T) {
	s := newLoopbackSite(t, 1)
	var outcomes record[client.Outcome]
	sender := s.dialWith(client.SenderConfig{OnOutcome: outcomes.add})
	s.server.Kill()
	number, waited := s.send(sender, "lost"), make(chan error)
	go func() { waited <- sender.Wait(s.ctx, number) }()
	wantErr(t, sender.Close(), client.ErrUnknownOutcome)
	wantErr(t, <-waited, client.ErrUnknownOutcome, client.ErrClosed)
	if told := outcomes.all(); len(told) != 1 || !errors.Is(told[0].Err, client.ErrUnknownOutcome) {
		t.Errorf("outcomes: %v", told)
	}
}

func TestForgottenOutcomesAreUnknown(t *testing.T) {
	s := newLoopbackSite(t, 1)
	sender := s.dialWith(client.SenderConfig{})
	s.operate("suspend")
	const events, remembered = 7000, 6000
	for range events {
		s.send(sender, strings.Repeat("x", client.MaxPayload))
	}
	wantErr(t, sender.Flush(s.ctx), client.ErrSuspended)
	wantErr(t, sender.Wait(s.ctx, 1), client.ErrUnknownOutcome)
	wantErr(t, sender.Wait(s.ctx, events-remembered), client.ErrSuspended)
	s.operate("resume")
	must(t, errors.Join(sender.Wait(s.ctx, s.send(sender, "later")), sender.Flush(s.ctx)))
}

func TestStateFollowsTheSequencer(t *testing.T) {
	for name, busy := range map[string]bool{"idle": false, "busy": true} {
		t.Run(name, func(t *testing.T) {
			s := newLoopbackSite(t, 1)
			var states record[string]
			sender := s.dialWith(client.SenderConfig{OnState: states.add})
			go func() {
				for err := error(nil); busy && err == nil; time.Sleep(2 * time.Millisecond) {
					_, err = sender.Send(s.ctx, nil)
				}
			}()
			s.awaitState(sender, &states, client.StateLive)
			must(t, s.server.Cmd.Process.Signal(syscall.SIGSTOP))
			s.awaitState(sender, &states, client.StateOffline)
			must(t, s.server.Cmd.Process.Signal(syscall.SIGCONT))
			s.awaitState(sender, &states, client.StateLive)
			s.server.Kill()
			s.awaitState(sender, &states, client.StateOffline)
			must(t, rig.Start(s.ctx, s.server))
			s.awaitState(sender, &states, client.StateLive)
			must(t, sender.Close())
			s.awaitState(sender, &states, client.StateOffline)
		})
	}
	t.Run("cluster", func(t *testing.T) {
		s := newLoopbackSite(t, 3)
		var states record[string]
		sender := s.dialWith(client.SenderConfig{OnState: states.add})
		s.awaitState(sender, &states, client.StateLive)
		leader, err := s.Leader(s.ctx)
		must(t, err)
		leader.Kill()
		s.Servers[leader.Number%3].Kill()
		s.awaitState(sender, &states, client.StateStandby)
		_, err = client.Dial(s.shortly(), client.SenderConfig{Sequencers: s.Sequencers(), Client: 2})
		wantErr(t, err, client.ErrUnreachable)
		s.Servers[(leader.Number+1)%3].Kill()
		s.awaitState(sender, &states, client.StateOffline)

		must(t, rig.Start(s.ctx, leader))
		must(t, sender.Close())
		s.await(func() error {
			_, err := client.Dial(s.shortly(), client.SenderConfig{Sequencers: s.Sequencers(), Client: 1, KeyFile: keys.Path(s.Keys, 1)})
			return rig.Unless(errors.Is(err, client.ErrNoLeader), "Dial without a majority: %v", err)
		})
	})
}

func TestKeysAndErrors(t *testing.T) {
	s := newLoopbackSite(t, 1)
	file := keys.Path(s.Keys, 1)
	text, err := os.ReadFile(file)
	must(t, err)
	dial := func(ctx context.Context, config client.SenderConfig) (*client.Sender, error) {
		config.Sequencers, config.Client = s.Sequencers(), 1
		return client.Dial(ctx, config)
	}
	for _, config := range []client.SenderConfig{
		{Key: text[:40]}, {Key: text, KeyFile: file}, {KeyFile: s.Path("none")}, {StampLag: -1}, {Timestamping: "none"},
	} {
		_, err := dial(s.ctx, config)
		wantErr(t, err, client.ErrConfig)
		if strings.Contains(fmt.Sprint(err), string(text[:16])) {
			t.Error("the error quotes the key")
		}
	}
	_, err = dial(s.shortly(), client.SenderConfig{Key: make([]byte, keys.Size)})
	wantErr(t, err, client.ErrUnreachable, context.DeadlineExceeded)

	var sender *client.Sender
	for _, key := range [][]byte{text, s.Secrets[1]} {
		if sender != nil {
			must(t, sender.Close())
			_, err = sender.Send(s.ctx, nil)
			wantErr(t, err, client.ErrClosed, net.ErrClosed)
		}
		sender, err = dial(s.ctx, client.SenderConfig{Key: key})
		must(t, err)
		clear(key)
		must(t, sender.Wait(s.ctx, s.send(sender, "order")))
	}
	defer sender.Close()
	_, err = sender.Send(s.ctx, make([]byte, client.MaxPayload+1))
	wantErr(t, err, client.ErrPayloadSize)
	_, err = sender.SendAt(s.ctx, time.Now().Add(time.Hour), nil)
	wantErr(t, err, client.ErrTimestamp)
	s.operate("remove")
	s.await(func() error { return rig.Unless(sender.Stats().Err != nil, "the sender still runs") })
	_, err = sender.Send(s.ctx, nil)
	wantErr(t, err, client.ErrRemoved)
}
