package client

import (
	"context"
	"errors"
	"math"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

func TestSubscriberTellsAQuietMarketFromADeadFeed(t *testing.T) {
	const timeout = 50 * time.Millisecond
	f, ctx := startFeed(t, 0)
	config := SubscriberConfig{Feeds: f.config().Feeds[:1], SilenceTimeout: timeout}
	began := time.Now()
	s := mustSubscribe(t, config)
	dead := func(since time.Time) {
		t.Helper()
		if _, err := s.Next(ctx); !errors.Is(err, ErrSilent) || time.Since(since) < timeout {
			t.Fatalf("after %v: %v", time.Since(since), err)
		}
	}
	dead(began)
	if !s.LastHeard().IsZero() {
		t.Errorf("heard an absent feed at %v", s.LastHeard())
	}

	// A heartbeat that waited for a slow caller restarts the wait.
	f.send(0, mold.AppendHeartbeat(nil, f.session, 1))
	time.Sleep(2 * timeout)
	began = time.Now()
	dead(began)
	heard := s.LastHeard()
	if heard.Before(began) {
		t.Errorf("the heartbeat was read after %v, but LastHeard is %v", began, heard)
	}

	f.send(0, []byte("noise"))
	f.send(0, mold.AppendHeartbeat(nil, mold.Session([]byte("SESSION000")), 1))
	dead(heard.Add(timeout))
	if stats := s.Stats(); !s.LastHeard().Equal(heard) || stats.Malformed != 1 || stats.Stray != 1 {
		t.Errorf("noise moved LastHeard from %v to %v, or did not arrive: %+v", heard, s.LastHeard(), stats)
	}

	f.publishBatches(1, 1, nil)
	if _, err := s.Next(ctx); err != nil {
		t.Errorf("once the feed is back: %v", err)
	}

	for _, config.SilenceTimeout = range []time.Duration{0, math.MaxInt64} {
		short, cancel := context.WithTimeout(ctx, 2*timeout)
		if _, err := mustSubscribe(t, config).Next(short); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with timeout %v: %v", config.SilenceTimeout, err)
		}
		cancel()
	}
}
