package server

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/server/control"
)

func (s *site) operate(op string, id int) control.Reply {
	s.t.Helper()
	reply, err := control.Call(s.settings.ControlSocket(), control.Request{Op: op, Client: id})
	must(s.t, err)
	return reply
}

func (s *site) listed(id int) (found control.Client) {
	for _, c := range s.operate("list", 0).Clients {
		if c.ID == id {
			found = c
		}
	}
	return found
}

func (s *site) sendOne(sender *client.Sender) error {
	_, err := sender.Send(s.ctx, nil)
	return errors.Join(err, sender.Flush(s.ctx))
}

func TestSuspensionShowsOnTheFeedAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	s := onLoopback(t)
	var notices []string
	subscriber, err := client.Subscribe(client.SubscriberConfig{
		Feeds: []string{s.settings.Feed.Destinations[0].String()}, Rerequest: []string{s.server.Info().Rerequest}, From: 1,
		OnMembership: func(m client.Membership) { notices = append(notices, m.Change+" "+m.Reason) },
	})
	must(t, err)
	defer subscriber.Close()
	one, two := s.dial(1), s.dial(2)
	s.operate("suspend", 1)
	wantRejection := func(sender *client.Sender) {
		var rejection client.Rejection
		if err := s.sendOne(sender); !errors.As(err, &rejection) || rejection.Reason != "suspended" {
			t.Fatalf("got %v", err)
		}
	}
	wantRejection(one)
	must(t, s.sendOne(two))
	if batch, err := subscriber.Next(s.ctx); err != nil || batch.Events[0].Client != 2 || !strings.Contains(strings.Join(notices, ","), "suspended operator") {
		t.Fatalf("%+v, %v, after %v", batch, err, notices)
	}
	must(t, errors.Join(one.Close(), two.Close(), s.stop()))
	s.start()
	one = s.dial(1)
	wantRejection(one)
	s.operate("resume", 1)
	must(t, s.sendOne(one))
}

func TestClientsAreAddedRotatedAndRemovedUnderXDP(t *testing.T) {
	t.Parallel()
	s := onVeth(t, false)
	s.operate("add", 77)
	old := s.dial(77)
	s.operate("rotate", 77)
	must(t, s.sendOne(old))
	if _, err := control.Call(s.settings.ControlSocket(), control.Request{Op: "rotate", Client: 77}); err == nil || !s.listed(77).Rotating {
		t.Fatal("a second rotation would have dropped the key in use")
	}
	s.operate("retire", 77)
	s.await("the old key to be refused", func() bool { return s.server.observe().Drops["sequencer"]["wrong_mac"] > 0 })

	fresh := s.dial(77)
	must(t, s.sendOne(fresh))
	s.operate("remove", 77)
	s.await("the sender to be told", func() bool { return fresh.Stats().State == "offline" })
	if err := s.sendOne(fresh); !errors.Is(err, wire.ClosedRemoved) || s.listed(77).ID != 0 {
		t.Fatalf("after removal: %v", err)
	}
	s.await("XDP to drop it", func() bool { return s.server.port.Drops()["unknown_client"] > 0 })
}

func TestRateChangeLastsAndReloadTakesKeysAndRates(t *testing.T) {
	t.Parallel()
	s := onLoopback(t)
	if info, err := os.Stat(s.settings.ControlSocket()); err != nil || info.Mode().Perm() != 0o660 {
		t.Fatalf("the socket: %v, %v", info, err)
	}
	_, err := control.Call(s.settings.ControlSocket(), control.Request{Op: "rate", Client: 1, Rate: new(50)})
	must(t, errors.Join(err, s.stop()))
	stored, err := os.ReadFile(filepath.Join(s.settings.Journal.Dir, "clients.json"))
	if golden := `{"version":1,"rates":{"1":50},"admitted":{}}` + "\n"; err != nil || string(stored) != golden {
		t.Fatalf("stored %s, %v", stored, err)
	}
	s.start()

	next := *s.settings
	next.Limits.Rate, next.Clients = 9000, []config.Client{{ID: 20, Name: "new", Rate: 7}}
	if _, err := s.server.Reload(&next); err == nil || s.listed(2).Rate != 0 {
		t.Fatalf("a listed client without a key: %v", err)
	}
	_, err = keys.Write(s.settings.Keys, 20)
	must(t, err)
	if restart, err := s.server.Reload(&next); err != nil || restart || s.listed(1).Rate != 50 || s.listed(2).Rate != 9000 || s.listed(20).Name != "new" {
		t.Fatalf("restart %v, %v: %+v", restart, err, s.operate("list", 0))
	}
	must(t, s.sendOne(s.dial(20)))
	next.Feed.TTL++
	if restart, err := s.server.Reload(&next); err != nil || !restart {
		t.Fatalf("another TTL: restart %v, %v", restart, err)
	}
}
