package clienttest

import (
	"context"
	"errors"
	"sync"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// newLoopbackSite starts servers on loopback, with a key for client 1. The limits are wide, so
// that a busy machine changes no state and rejects no event.
func newLoopbackSite(t *testing.T, servers int) *site {
	t.Parallel()
	built.Do(func() { program = testenv.Build(t, scratch) })
	r, err := rig.New(rig.Config{Program: program, Servers: servers, Clients: 1, Settings: `
		ordering = {max_hold = "10s", max_future = "10s"}
		clocks = {max_uncertainty = "1s"}`})
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	must(t, rig.Start(ctx, r.Servers...))
	return &site{Rig: r, t: t, ctx: ctx, server: r.Servers[0]}
}

func (s *site) dialWith(config client.SenderConfig) *client.Sender {
	s.t.Helper()
	config.Sequencers, config.Client, config.KeyFile = s.Sequencers(), 1, keys.Path(s.Keys, 1)
	sender, err := client.Dial(s.ctx, config)
	must(s.t, err)
	s.t.Cleanup(func() { _ = sender.Close() })
	return sender
}

// operate runs 'tommy clients' for client 1.
func (s *site) operate(command string) {
	s.t.Helper()
	s.await(func() error {
		_, err := s.Run(s.ctx, s.Client, s.Program, "clients", command, "1", "--journal", string(s.server.Journal))
		return err
	})
}

func (s *site) send(sender *client.Sender, payload string) uint64 {
	s.t.Helper()
	number, err := sender.Send(s.ctx, []byte(payload))
	must(s.t, err)
	return number
}

func isRejection(err error) bool { return errors.As(err, new(client.Rejection)) }

func TestFlushTellsEveryGoroutine(t *testing.T) {
	s := newLoopbackSite(t, 1)
	sender := s.dialWith(client.SenderConfig{})
	s.operate("suspend")
	var group sync.WaitGroup
	for range 6 {
		group.Go(func() {
			for range 50 {
				number, err := sender.Send(s.ctx, []byte("order"))
				if err = errors.Join(err, sender.Flush(s.ctx)); !isRejection(err) {
					t.Errorf("Flush after the rejected event %d: %v", number, err)
					return
				}
			}
		})
	}
	group.Wait()

	// A goroutine that is slow to ask is told, though another has asked and sent again.
	s.send(sender, "slow")
	wantErr(t, sender.Wait(s.ctx, s.send(sender, "quick")), client.ErrSuspended)
	s.operate("resume")
	quick := sender.Flush(s.ctx)
	s.send(sender, "quick again")
	if slow := sender.Flush(s.ctx); !isRejection(quick) || !isRejection(slow) {
		t.Errorf("the quick one gets %v, and the slow one %v", quick, slow)
	}
	_ = sender.Flush(s.ctx) // now each Send has had its Flush

	s.send(sender, "later")
	must(t, errors.Join(sender.Flush(s.ctx), sender.Close()))
}

func TestFlushOfOneGoroutine(t *testing.T) {
	s := newLoopbackSite(t, 1)
	sender := s.dialWith(client.SenderConfig{})
	s.operate("suspend")
	s.send(sender, "first")
	s.send(sender, "second")
	for range 2 {
		if err := sender.Flush(s.ctx); !isRejection(err) || err.Error() != "the sequencer rejected event 1 (suspended), and 1 more" {
			t.Fatalf("Flush: %v", err)
		}
	}
	s.operate("resume")
	s.send(sender, "third")
	must(t, sender.Flush(s.ctx))
	s.operate("suspend")
	s.send(sender, "fourth")
	if err := sender.Close(); !isRejection(err) {
		t.Errorf("Close: %v", err)
	}

	// Close does not repeat what Flush has told.
	sender = s.dialWith(client.SenderConfig{})
	s.send(sender, "fifth")
	if flushed, closed := sender.Flush(s.ctx), sender.Close(); !isRejection(flushed) || closed != nil {
		t.Errorf("Flush: %v; Close: %v", flushed, closed)
	}

	var told client.Rejection
	sender = s.dialWith(client.SenderConfig{OnReject: func(r client.Rejection) { told = r }})
	s.send(sender, "sixth")
	if err := sender.Flush(s.ctx); err != nil || string(told.Payload) != "sixth" {
		t.Errorf("with OnReject, Flush returns %v after %+v", err, told)
	}
}
