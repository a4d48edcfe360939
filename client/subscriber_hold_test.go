package client

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

func TestHold(t *testing.T) {
	f := newFeedFixture(0)
	defer f.close()
	config := f.config()
	config.Hold, config.Clock = maxHold, new(Sender)
	s, err := Subscribe(config)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	model := wire.Clock{Known: true, Reference: int64(time.Hour)}
	s.hold.model = func() wire.Clock { return model }
	publish := func(from time.Duration) (due int64) {
		at := model.ToReference(clock.Now()) + int64(from)
		f.publish(1, feed.AppendEvent(nil, &feed.Event{Flags: feed.First | feed.Last, Rank: f.history.Next() - 1, Corrected: at}))
		return at + int64(maxHold)
	}
	expect := func(due int64, held bool, late, noClock uint64) {
		t.Helper()
		batch, err := s.Next(t.Context())
		if stats := s.Stats(); err != nil || batch.Due != due || batch.Held != held || stats.Late != late || stats.NoClock != noClock {
			t.Fatalf("got %+v, %v and %+v", batch, err, stats)
		}
		if early := due - model.ToReference(clock.Now()); held && early > 0 {
			t.Fatalf("it came %d ns early", early)
		}
	}

	// A context that ends during a hold loses no batch.
	due := publish(0)
	ctx, cancel := context.WithCancel(t.Context())
	s.hold.model = func() wire.Clock { cancel(); return model }
	if _, err := s.Next(ctx); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	expect(due, true, 0, 0)

	expect(publish(-2*maxHold), false, 1, 0)
	expect(publish(time.Minute), false, 1, 1) // by another leader's clock
	model.Known = false
	expect(publish(0), false, 1, 2)

	model.Known = true
	publish(0)
	s.hold.model = func() wire.Clock { go s.Close(); return model }
	if _, err := s.Next(t.Context()); !errors.Is(err, net.ErrClosed) {
		t.Fatalf("got %v", err)
	}
}

func TestBatchTimeIsTheLatestEventsAndALateOnesArrival(t *testing.T) {
	events := []feed.Event{{Corrected: 20, Arrival: 90}, {Corrected: 10, Arrival: 50}}
	if got := batchTime(events); got != 20 {
		t.Errorf("got %d", got)
	}
	if events[1].Flags = feed.Late; batchTime(events) != 50 {
		t.Errorf("got %d with a late event", batchTime(events))
	}
}

func TestBadHoldsAreRefused(t *testing.T) {
	for want, config := range map[string]SubscriberConfig{
		"-1ns is out": {Hold: -1}, "2s is out": {Hold: 2 * time.Second}, "give a sender": {Hold: 1}, "no hold": {Clock: new(Sender)},
	} {
		if _, err := Subscribe(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
