package clustertest

import (
	"context"
	"errors"
	"io"
	"strings"
	"syscall"
	"testing"

	"example.com/tommy/client"
)

func TestSessionEndsWithoutARestart(t *testing.T) {
	s := newFixture(t, "")
	s.start(founders...)
	leader := s.leader()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	sender := s.dial(ctx)
	defer sender.Close()
	// firstOfSession sends an event, and expects it to be the first that a new subscriber gets.
	firstOfSession := func(payload string) (*client.Subscriber, string) {
		_, err := sender.Send(ctx, []byte(payload))
		s.must(errors.Join(err, sender.Flush(ctx)))
		subscriber, err := s.rig.Subscribe(client.SubscriberConfig{From: 1, GapTimeout: patience})
		s.must(err)
		batch, err := subscriber.Next(ctx)
		if s.must(err); string(batch.Events[0].Payload) != payload || batch.Rank != 0 {
			t.Fatalf("the session begins with %+v, not %q", batch, payload)
		}
		return subscriber, batch.Session
	}
	end := func(replica int) error {
		_, err := s.tommy("session", "end", "--journal", s.server(replica).Journal.Path(""))
		return err
	}

	monday, first := firstOfSession("monday")
	if err := end(s.followers()[0]); err == nil || !strings.Contains(err.Error(), "does not lead") {
		t.Errorf("on a follower: %v", err)
	}
	s.await(func() error { return end(leader) }) // a new cluster takes a moment to reach format 2
	if _, err := monday.Next(ctx); !errors.Is(err, io.EOF) {
		t.Fatalf("the old session's subscriber gets %v", err)
	}
	s.stop(syscall.SIGKILL, leader)
	if _, second := firstOfSession("tuesday"); second <= first {
		t.Errorf("session %s follows %s", second, first)
	}
}
