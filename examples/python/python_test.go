// Package python_test runs the Python sender and subscriber against the real server.
package python_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"example.com/tommy/client"
)

// batch and event hold what subscriber.py prints.
type batch struct {
	Rank       uint64
	Confidence float64
	Forced     bool
	Events     []event
}

type event struct {
	Client                        uint16
	Late, Uncertain               bool
	Number                        uint64
	Timestamp, Corrected, Arrival int64
	Payload                       string
}

func orders(from, to int) (lines []string) {
	for i := from; i < to; i++ {
		lines = append(lines, fmt.Sprintf("%04d", i)+strings.Repeat("x", i*37%(client.MaxPayload-3)))
	}
	return lines
}

// follow reads the session with the Go subscriber. Its result waits for the session's end.
func (s *site) follow(t *testing.T) func() []batch {
	subscriber, err := s.Subscribe(client.SubscriberConfig{Feeds: []string{s.goFeed.String()}, From: 1})
	check(t, err)
	var batches []batch
	ended := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		for {
			next, err := subscriber.Next(ctx)
			if err != nil {
				ended <- errors.Join(err, subscriber.Close())
				return
			}
			kept := batch{Rank: next.Rank, Confidence: next.Confidence, Forced: next.Forced}
			for _, e := range next.Events {
				kept.Events = append(kept.Events, event{e.Client, e.Late, e.Uncertain, e.Number, e.Timestamp, e.Corrected, e.Arrival, string(e.Payload)})
			}
			batches = append(batches, kept)
		}
	}()
	return func() []batch {
		if err := <-ended; !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		return batches
	}
}

func wantOnceEach(t *testing.T, batches []batch, id uint16, want []string) {
	t.Helper()
	var got []string
	for _, b := range batches {
		for _, e := range b.Events {
			if e.Client != id {
				continue
			}
			if got = append(got, e.Payload); e.Number != uint64(len(got)) {
				t.Fatalf("client %d: event %d has number %d", id, len(got), e.Number)
			}
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("client %d: the feed's %d events differ from the %d sent", id, len(got), len(want))
	}
}

func TestVectors(t *testing.T) {
	t.Parallel()
	python(t, "-m", "unittest", "test_vectors").finish(t, 0, "Ran 6 tests")
}

func TestPythonAndGoAgreeDespiteLoss(t *testing.T) {
	t.Parallel()
	s, lines := newSite(t), orders(0, 300)
	if testing.Short() {
		lines = lines[:100]
	}
	goBatches := s.follow(t)
	subscriber := python(t, "subscriber.py", "--feed", "127.0.0.1:0", "--rerequest", s.rerequest.address(), "--from", "1")
	await(t, "the subscriber", func() bool { return strings.HasSuffix(subscriber.stderr.String(), "\n") })
	s.feed.aimAt(strings.Fields(subscriber.stderr.String())[2])

	sender := s.sender(t)
	sender.awaitLine(t, "live")
	goSender, err := client.Dial(t.Context(), client.SenderConfig{Sequencers: s.Sequencers(), Client: 2, KeyFile: s.key("2")})
	check(t, err)
	for _, line := range lines {
		sender.write(t, line)
		_, err := goSender.Send(t.Context(), []byte(line))
		check(t, err)
	}
	check(t, goSender.Close())
	sender.finish(t, 0, "")
	await(t, "the last events", func() bool { return strings.Count(subscriber.stdout.String(), `"number"`) >= 2*len(lines) })
	check(t, s.sequencer.Stop())
	subscriber.finish(t, 0, "")

	var got []batch
	for line := range strings.Lines(subscriber.stdout.String()) {
		var b batch
		check(t, json.Unmarshal([]byte(line), &b))
		got = append(got, b)
	}
	wantOnceEach(t, got, 1, lines)
	wantOnceEach(t, got, 2, lines)
	if !reflect.DeepEqual(got, goBatches()) {
		t.Error("the Python and Go subscribers read different batches")
	}
}

func TestSenderOutlivesARestart(t *testing.T) {
	t.Parallel()
	s, lines := newSite(t), orders(0, 80)
	before, session := s.follow(t), s.sequencer.Session
	sender := s.sender(t)
	sender.awaitLine(t, "live")
	sender.write(t, lines[:40]...)
	check(t, s.sequencer.Stop())
	batches := before()
	sender.write(t, lines[40:]...)
	s.start(t)
	after := s.follow(t)
	sender.finish(t, 0, "")
	check(t, s.sequencer.Stop())
	if s.sequencer.Session == session {
		batches = nil // the second reading starts from message 1 again
	}
	wantOnceEach(t, append(batches, after()...), 1, lines)
}

func TestSenderReportsRejections(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	// The events' stamps run a minute ahead of the clock that answers probes.
	const early = `import sys, sender
submit = sender.Sender.submit
sender.Sender.submit = lambda self, payload, timestamp: submit(self, payload, timestamp + 60 * 10**9)
sys.exit(sender.main())`
	port := strconv.Itoa(int(s.sequencer.Listen.Port()))
	sender := python(t, "-c", early, "--port", port, "--client", "1", "--key", s.key("1"))
	sender.awaitLine(t, "live")
	sender.write(t, "buy 1")
	sender.finish(t, 1, "event 1 rejected: future")
}

func TestSenderSaysWhyItStops(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sender(t, "--key", s.key("2"), "--timeout", "0.2").finish(t, 1, "check the address, the id and the key")
	s.sender(t, "--key", "sender.py").finish(t, 1, "64 hex digits")

	long := s.sender(t)
	long.write(t, "buy 1", strings.Repeat("x", client.MaxPayload+1))
	long.finish(t, 1, "longer than 1200 bytes")

	replaced := s.sender(t)
	replaced.awaitLine(t, "live")
	newer, err := client.Dial(t.Context(), client.SenderConfig{Sequencers: s.Sequencers(), Client: 1, KeyFile: s.key("1")})
	check(t, err)
	if last := newer.Stats().Last; last != 1 {
		t.Errorf("%d events were sequenced, want the one before the long line", last)
	}
	check(t, newer.Close())
	replaced.awaitLine(t, "another sender has logged in with this id")
	replaced.finish(t, 1, "")
}
