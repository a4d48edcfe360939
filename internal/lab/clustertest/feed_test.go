package clustertest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/mold"
)

// feedFixture uses a fixture's hosts for single servers as well, with one sender and no load.
type feedFixture struct {
	*fixture
	ctx context.Context
}

func newFeedFixture(t *testing.T, singles ...int) feedFixture {
	s := newFixture(t, `segment = "64KiB"`)
	for _, number := range singles {
		s.server(number).Members, s.server(number).Flags = 0, nil
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
	t.Cleanup(cancel)
	return feedFixture{s, ctx}
}

// publish returns the payloads that it had acknowledged. A hundred of them fill a segment.
func (s feedFixture) publish(id uint16, word string, count int, servers ...int) (sent []string) {
	s.Helper()
	config := client.SenderConfig{Client: id, KeyFile: keys.Path(s.rig.Keys, id)}
	for _, number := range servers {
		config.Sequencers = append(config.Sequencers, s.server(number).Listen.String())
	}
	var sender *client.Sender
	s.must(s.rig.Client.Do(func() (err error) {
		sender, err = client.Dial(s.ctx, config)
		return err
	}))
	for i := range count {
		sent = append(sent, fmt.Sprint(word, i))
		_, err := sender.Send(s.ctx, fmt.Appendf(nil, "%-700s", sent[i]))
		s.must(err)
	}
	s.must(errors.Join(sender.Flush(s.ctx), sender.Close()))
	return sent
}

func (s feedFixture) subscribe(server int, config client.SubscriberConfig) *client.Subscriber {
	config.Rerequest, config.GapTimeout = []string{s.server(server).Rerequest.String()}, patience
	subscriber, err := s.rig.Subscribe(config)
	s.must(err)
	return subscriber
}

// expect reads just these payloads, and then this error, if any. It returns their session.
func (s feedFixture) expect(subscriber *client.Subscriber, payloads []string, end error) (session string) {
	s.Helper()
	var got []string
	var err error
	for err == nil && (end != nil || len(got) < len(payloads)) {
		var batch client.Batch
		batch, err = subscriber.Next(s.ctx)
		for _, event := range batch.Events {
			got, session = append(got, strings.TrimSpace(string(event.Payload))), batch.Session
		}
	}
	if !slices.Equal(got, payloads) || !errors.Is(err, end) {
		s.Fatalf("got %v and %v; want %v and %v", got, err, payloads, end)
	}
	return session
}

func (s feedFixture) awaitLog(server int, text string) {
	s.Helper()
	s.await(func() error {
		return rig.Unless(strings.Contains(s.server(server).Log.String(), text), "server %d has not logged %q", server, text)
	})
}

func TestEarlierSessionsAreServedAfterRestarts(t *testing.T) {
	s := newFeedFixture(t, 1)
	sent := map[string][]string{}
	for _, day := range []string{"monday", "tuesday"} {
		s.start(1)
		sent[s.server(1).Session] = s.publish(1, day, 300, 1)
		s.stop(syscall.SIGTERM, 1)
	}
	s.start(1)
	s.publish(1, "wednesday", 300, 1)
	for session, payloads := range sent {
		s.expect(s.subscribe(1, client.SubscriberConfig{Session: session, From: 1}), payloads, io.EOF)
	}
	s.expect(s.subscribe(1, client.SubscriberConfig{Session: "0000000000", From: 1}), nil, client.ErrNewSession)
}

func TestEveryReplicaServesAnEndedSession(t *testing.T) {
	s := newFeedFixture(t)
	s.start(founders...)
	leader := s.leader()
	monday := s.publish(1, "monday", 300, founders...)
	session := s.expect(s.subscribe(leader, client.SubscriberConfig{From: 1}), monday, nil)
	s.await(func() error {
		_, err := s.tommy("session", "end", "--journal", s.server(s.leader()).Journal.Path(""))
		return err
	})
	s.publish(1, "tuesday", 300, founders...)
	for _, replica := range founders {
		s.expect(s.subscribe(replica, client.SubscriberConfig{Session: session, From: 1}), monday, io.EOF)
	}
}

// The client is as Nassau is: it asks only when a packet comes, at most once a second until it is
// answered. Its first request is lost, and so is the first reply.
func TestStopWaitsForAClientThatAsksOnceASecond(t *testing.T) {
	s := newFeedFixture(t, 1)
	s.start(1)
	var feed, requests *net.UDPConn
	s.must(s.rig.Client.Do(func() (err error) {
		if feed, err = net.ListenMulticastUDP("udp4", nil, net.UDPAddrFromAddrPort(s.rig.Feeds[0])); err == nil {
			requests, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(s.server(1).Rerequest))
		}
		return err
	}))
	defer feed.Close()
	defer requests.Close()
	s.must(errors.Join(feed.SetDeadline(time.Now().Add(patience)), requests.SetDeadline(time.Now().Add(patience))))
	askedAt, packet := time.Now(), make([]byte, mold.MaxPacket)
	s.publish(1, "order", 1, 1)
	s.signal(syscall.SIGTERM, 1)
	for replies := 0; replies < 2; {
		size, err := feed.Read(packet)
		s.must(err)
		header, err := mold.ParseHeader(packet[:size])
		if s.must(err); header.Count != mold.EndOfSession || time.Since(askedAt) <= time.Second {
			continue
		}
		_, err = requests.Write(mold.AppendHeader(nil, mold.Header{Session: header.Session, First: 1, Count: 1}))
		s.must(err)
		_, err = requests.Read(packet)
		s.must(err)
		askedAt, replies = time.Now(), replies+1
	}
	s.must(s.server(1).Wait())
}

func TestSecondServerOnAGroupIsRefused(t *testing.T) {
	s := newFeedFixture(t, spare)
	s.start(spare)
	clash := fmt.Sprintf("another server, at %s, publishes session", s.server(spare).Host.IPv4)
	s.start(founders...)
	s.await(func() error {
		return rig.Unless(slices.ContainsFunc(founders, func(replica int) bool {
			return s.server(replica).Died() && strings.Contains(s.server(replica).Log.String(), clash)
		}), "no replica has refused to found a cluster")
	})
	second := s.server(1)
	second.Kill()
	second.Members, second.Journal = 0, second.Journal+"-single"
	if err := rig.Start(s.ctx, second); err == nil || !strings.Contains(second.Log.String(), clash) {
		t.Fatalf("a second server starts with %v: %s", err, second.Log.String())
	}
	s.stop(syscall.SIGKILL, spare)
	s.start(1) // at once
}

func TestStrayServerIsNamedAndNotFollowed(t *testing.T) {
	s := newFeedFixture(t, 1, 3)
	s.start(1)
	var strays []string
	subscriber := s.subscribe(1, client.SubscriberConfig{From: 1, OnClash: func(session string) { strays = append(strays, session) }})
	s.expect(subscriber, s.publish(1, "before", 3, 1), nil)
	s.signal(syscall.SIGSTOP, 1) // so that the stray does not hear it
	s.start(3)
	s.signal(syscall.SIGCONT, 1)
	s.publish(2, "stray", 3, 3)
	s.await(func() error {
		moment, cancel := context.WithTimeout(s.ctx, 200*time.Millisecond)
		defer cancel()
		if batch, err := subscriber.Next(moment); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("the subscriber gets %+v, %v", batch, err)
		}
		return rig.Unless(slices.Equal(strays, []string{s.server(3).Session}), "the subscriber reports %v", strays)
	})
	s.expect(subscriber, s.publish(1, "after", 3, 1), nil)
	clashing := func(want float64) {
		s.await(func() error {
			metrics, err := s.server(1).Metrics()
			return errors.Join(err, rig.Unless(metrics["tommy_feed_clash"] == want, "the clash metric is not %v", want))
		})
	}
	s.awaitLog(1, s.server(3).Session)
	clashing(1)
	s.stop(syscall.SIGKILL, 3)
	clashing(0)
}

func TestJournalThatWentBackBeginsASession(t *testing.T) {
	for _, fault := range []string{"restored", "shortened", "copied"} {
		t.Run(fault, func(t *testing.T) {
			s := newFeedFixture(t, 1)
			server := s.server(1)
			dir, backup := string(server.Journal), string(server.Journal)+"-backup"
			s.start(1)
			subscriber := s.subscribe(1, client.SubscriberConfig{From: 1})
			s.expect(subscriber, s.publish(1, "kept", 3, 1), nil)
			s.stop(syscall.SIGKILL, 1)
			s.must(errors.Join(os.Remove(server.Journal.Path("control.sock")), os.CopyFS(backup, os.DirFS(dir))))
			segment := server.Journal.Path(s.segments(1)[0])
			early, err := os.Stat(segment)
			s.must(err)
			s.start(1)
			s.expect(subscriber, s.publish(1, "lost", 3, 1), nil)
			s.stop(syscall.SIGKILL, 1)
			switch fault {
			case "restored":
				s.must(errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(backup))))
			case "shortened":
				s.must(os.Truncate(segment, early.Size()))
			case "copied":
				server.Journal += "-backup"
			}
			s.start(1)
			s.awaitLog(1, "starting a new session")
			s.awaitLog(1, fault)
			fresh := s.publish(2, "new", 10, 1)
			s.expect(subscriber, nil, client.ErrNewSession)
			s.expect(subscriber, fresh, nil)
		})
	}
}
