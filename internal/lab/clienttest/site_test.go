package clienttest

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

const patience = 30 * time.Second

var (
	scratch string
	program string
	built   sync.Once
)

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "tommy-clienttest-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// site is three hosts on a switch: a single server's, a spare, and the clients'.
type site struct {
	*rig.Rig
	t      *testing.T
	ctx    context.Context
	server *rig.Server
	spare  *netlab.Host
}

func newSite(t *testing.T, datapath string) *site {
	testenv.Root(t)
	t.Parallel()
	built.Do(func() { program = testenv.Build(t, scratch) })
	r, err := rig.New(rig.Config{Program: program, Servers: 2, Namespaces: true, Datapath: datapath, Settings: "allow_keyless = true"})
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	s := &site{Rig: r, t: t, ctx: ctx, server: r.Servers[0], spare: r.Servers[1].Host}
	s.server.Members = 0
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ip runs ip(8) on a host, once for each line.
func (s *site) ip(host *netlab.Host, format string, args ...any) {
	s.t.Helper()
	for line := range strings.Lines(fmt.Sprintf(format, args...)) {
		_, err := s.Run(s.ctx, host, testenv.Tool(s.t, "ip"), strings.Fields(line)...)
		must(s.t, err)
	}
}

func (s *site) dial() (sender *client.Sender) {
	s.t.Helper()
	must(s.t, s.Client.Do(func() (err error) {
		sender, err = client.Dial(s.ctx, client.SenderConfig{Sequencers: s.Sequencers(), Client: 1})
		return err
	}))
	s.t.Cleanup(func() { _ = sender.Close() })
	return sender
}

func (s *site) await(obstacle func() error) {
	s.t.Helper()
	must(s.t, rig.Await(s.ctx, patience, 10*time.Millisecond, obstacle))
}

// expect reads the feed until it has given these payloads, and no others.
func (s *site) expect(subscriber *client.Subscriber, payloads ...[]byte) {
	s.t.Helper()
	for len(payloads) > 0 {
		batch, err := subscriber.Next(s.ctx)
		must(s.t, err)
		for _, event := range batch.Events {
			if len(payloads) == 0 || string(event.Payload) != string(payloads[0]) {
				s.t.Fatalf("event %d is out of place: %q", event.Number, event.Payload)
			}
			payloads = payloads[1:]
		}
	}
}
