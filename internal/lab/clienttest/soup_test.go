package clienttest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// soupSite is servers on loopback that serve SoupBinTCP, and one sender whose payloads count up.
type soupSite struct {
	*site
	soup   []string
	sender *client.Sender
	sent   int
}

func newSoupSite(t *testing.T, servers int, settings string) *soupSite {
	t.Parallel()
	built.Do(func() { program = testenv.Build(t, scratch) })
	r, err := rig.New(rig.Config{Program: program, Servers: servers, Clients: 1, Settings: "[soup]\ncredentials = \"users\"\n" + settings})
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	must(t, os.WriteFile(r.Path("users"), []byte("engine:sesame\n"), 0o600))
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	s := &soupSite{site: &site{Rig: r, t: t, ctx: ctx, server: r.Servers[0]}}
	for _, server := range r.Servers {
		address, err := rig.FreeAddress(server.Host)
		must(t, err)
		server.Flags, s.soup = []string{"--soup-listen", address.String()}, append(s.soup, address.String())
	}
	must(t, rig.Start(ctx, r.Servers...))
	s.sender = s.dial()
	return s
}

func (s *soupSite) dial() *client.Sender {
	s.t.Helper()
	sender, err := client.Dial(s.ctx, client.SenderConfig{Sequencers: s.Sequencers(), Client: 1, Key: s.Secrets[1]})
	must(s.t, err)
	s.t.Cleanup(func() { _ = sender.Close() })
	return sender
}

// send puts so many events on the feed, and returns their payloads.
func (s *soupSite) send(count int) (payloads [][]byte) {
	s.t.Helper()
	for range count {
		s.sent++
		payloads = append(payloads, fmt.Appendf(nil, "order %d", s.sent))
		_, err := s.sender.Send(s.ctx, payloads[len(payloads)-1])
		must(s.t, err)
	}
	must(s.t, s.sender.Flush(s.ctx))
	return payloads
}

// subscribe uses SoupBinTCP alone, unless the config names a feed.
func (s *soupSite) subscribe(config client.SubscriberConfig) *client.Subscriber {
	s.t.Helper()
	if config.Soup == nil {
		config.Soup = s.soup
	}
	subscriber, err := client.Subscribe(config)
	must(s.t, err)
	s.t.Cleanup(func() { must(s.t, subscriber.Close()) })
	return subscriber
}

func (s *soupSite) fails(subscriber *client.Subscriber, want error, words string) {
	s.t.Helper()
	if batch, err := subscriber.Next(s.ctx); !errors.Is(err, want) || !strings.Contains(err.Error(), words) || want != io.EOF && errors.Is(err, io.EOF) { //nolint:errorlint // want is the sentinel itself
		s.t.Fatalf("got %+v and %v, not %q with %q", batch, err, want, words)
	}
}

// idle lets a subscriber do its upkeep for a moment, in which no event may come.
func (s *soupSite) idle(subscriber *client.Subscriber) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.ctx, 50*time.Millisecond)
	defer cancel()
	if batch, err := subscriber.Next(ctx); !errors.Is(err, context.DeadlineExceeded) {
		s.t.Fatalf("a quiet feed gave %+v and %v", batch, err)
	}
}

func TestSoupAloneGivesTheJournalThenTheLiveFeedThenTheEnd(t *testing.T) {
	s := newSoupSite(t, 1, "[rerequest]\nmemory = \"64KiB\"\n")
	live := s.subscribe(client.SubscriberConfig{})
	early := s.send(30_000)
	late := s.subscribe(client.SubscriberConfig{From: 1, SoupUsername: "engine", SoupPassword: "sesame"})
	s.expect(late, early...)
	s.expect(live, early...)
	s.send(1)
	last, err := late.Next(s.ctx)
	must(t, err)
	if stats := late.Stats(); stats.Packets != 0 || stats.Streamed != last.Next-1 || late.LastHeard().IsZero() {
		t.Errorf("at message %d: %+v, last heard at %v", last.Next, stats, late.LastHeard())
	}

	rest := s.send(100)
	_, err = s.Run(s.ctx, s.Client, program, "session", "end", "--journal", s.server.Journal.Path(""))
	must(t, err)
	next := s.send(1)
	resumed := s.subscribe(client.SubscriberConfig{Session: last.Session, From: last.Next})
	for _, subscriber := range []*client.Subscriber{late, resumed} {
		s.expect(subscriber, rest...)
		s.fails(subscriber, io.EOF, "")
	}
	s.expect(s.subscribe(client.SubscriberConfig{From: 1}), next...)
}

func TestSoupCatchesUpAndHandsOverToTheFeed(t *testing.T) {
	s := newSoupSite(t, 1, "")
	early := s.send(30_000)
	subscriber := s.subscribe(client.SubscriberConfig{From: 1, Feeds: []string{s.Feeds[0].String()}})
	s.expect(subscriber, append(early, s.send(1000)...)...)
	s.await(func() error {
		s.idle(subscriber)
		metrics, err := s.server.Metrics()
		readers, shown := metrics["tommy_soup_readers"]
		return errors.Join(err, rig.Unless(shown && readers == 0, "%v readers stay connected", readers))
	})
	before := subscriber.Stats()
	s.expect(subscriber, s.send(100)...)
	if after := subscriber.Stats(); before.Streamed < 30_000 || after.Packets <= before.Packets {
		t.Errorf("from %+v to %+v", before, after)
	}
}

func TestSoupFillsGapsAndStandsInForASilentFeed(t *testing.T) {
	s := newSoupSite(t, 1, "")
	// The server's feed reaches the subscriber through a relay that can lose it.
	in, err := s.NewFeed(false)
	must(t, err)
	out, err := s.NewFeed(false)
	must(t, err)
	relay, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(in))
	must(t, err)
	defer relay.Close()
	var lose atomic.Bool
	go func() {
		packet := make([]byte, 2048)
		for size, err := relay.Read(packet); err == nil; size, err = relay.Read(packet) {
			if !lose.Load() {
				_, _ = relay.WriteToUDPAddrPort(packet[:size], out)
			}
		}
	}()
	must(t, errors.Join(s.sender.Close(), rig.Stop(s.server)))
	s.Feeds[0] = in
	must(t, rig.Start(s.ctx, s.server))
	s.sender = s.dial()

	subscriber := s.subscribe(client.SubscriberConfig{From: 1, Feeds: []string{out.String()}})
	for _, comesBack := range []bool{true, false} {
		s.await(func() error {
			s.idle(subscriber)
			metrics, err := s.server.Metrics()
			return errors.Join(err, rig.Unless(metrics["tommy_soup_readers"] == 0, "it stays connected"))
		})
		lose.Store(true)
		payloads := s.send(50)
		lose.Store(!comesBack)
		s.expect(subscriber, append(payloads, s.send(50)...)...)
	}
	if streamed := subscriber.Stats().Streamed; streamed < 100 {
		t.Errorf("%d messages came over TCP", streamed)
	}
}

func TestSoupMovesToAnotherReplica(t *testing.T) {
	s := newSoupSite(t, 3, "")
	leader, err := s.Leader(s.ctx)
	must(t, err)
	first := leader.Number - 1
	payloads := s.send(20_000)
	subscriber := s.subscribe(client.SubscriberConfig{From: 1, GapTimeout: patience, Soup: append(s.soup[first:3:3], s.soup[:first]...)})
	batch, err := subscriber.Next(s.ctx)
	must(t, err)
	payloads = append(payloads[len(batch.Events):], s.send(10_000)...)
	leader.Kill()
	s.expect(subscriber, append(payloads, s.send(1000)...)...)

	// With only the old leader left to ask, it must find that one again.
	lonely := s.subscribe(client.SubscriberConfig{From: 1, GapTimeout: patience, Soup: s.soup[first : first+1]})
	must(t, rig.Start(s.ctx, leader))
	if batch, err = lonely.Next(s.ctx); err != nil || string(batch.Events[0].Payload) != "order 1" {
		t.Fatalf("from the replica that came back: %+v, %v", batch, err)
	}
	s.expect(subscriber, s.send(10)...)
}

func TestSoupTellsOfADeadServerAndOfItsNewSession(t *testing.T) {
	s := newSoupSite(t, 1, "")
	outages := 0
	subscriber := s.subscribe(client.SubscriberConfig{From: 1, GapTimeout: 200 * time.Millisecond, OnSoupError: func(error) { outages++ }})
	s.expect(subscriber, s.send(10)...)
	_ = s.sender.Close()
	s.server.Kill()
	for range 2 {
		s.fails(subscriber, client.ErrSilent, s.soup[0])
	}
	if outages != 1 {
		t.Errorf("told of %d outages", outages)
	}

	must(t, os.RemoveAll(string(s.server.Journal)))
	must(t, rig.Start(s.ctx, s.server))
	s.sender = s.dial()
	payloads := s.send(10)
	_, err := subscriber.Next(s.ctx)
	for errors.Is(err, client.ErrSilent) {
		_, err = subscriber.Next(s.ctx)
	}
	if !errors.Is(err, client.ErrNewSession) {
		t.Fatal(err)
	}
	s.expect(subscriber, payloads...)
}

func TestSoupRefusalsAreSentinels(t *testing.T) {
	s := newSoupSite(t, 1, "")
	_, err := client.Subscribe(client.SubscriberConfig{Soup: s.soup, SoupUsername: "engine", SoupPassword: "barley"})
	if !errors.Is(err, client.ErrLoginRejected) || strings.Contains(err.Error(), "barley") {
		t.Errorf("with a wrong password: %v", err)
	}
	s.fails(s.subscribe(client.SubscriberConfig{From: 1000, GapTimeout: time.Millisecond}), client.ErrRewound, "message 1000")

	must(t, errors.Join(s.sender.Close(), rig.Stop(s.server)))
	must(t, os.WriteFile(s.Path("tommy.toml"), []byte("[rerequest]\nmemory = \"64KiB\"\n"), 0o600))
	s.server.Journal = ""
	must(t, rig.Start(s.ctx, s.server))
	s.sender = s.dial()
	s.send(5000)
	s.fails(s.subscribe(client.SubscriberConfig{From: 1}), client.ErrGap, "no longer kept")
}

func TestListenReadsSoupWithCredentialsFromAFile(t *testing.T) {
	s := newSoupSite(t, 1, "")
	s.send(1)
	for login, want := range map[string]string{
		"engine:sesame\r\n": `"order 1"`, "engine:barley": "login was rejected", "sesame": "username:password", "engine:much-too-long": "up to 10",
	} {
		must(t, os.WriteFile(s.Path("login"), []byte(login), 0o600))
		out, err := s.Run(s.ctx, s.Client, program, "listen", "--from", "1", "--count", "1", "--soup", s.soup[0], "--soup-credentials", s.Path("login"))
		if got := fmt.Sprint(string(out), err); !strings.Contains(got, want) || (err == nil) != (want[0] == '"') {
			t.Errorf("with %q: %s", login, got)
		}
	}
}
