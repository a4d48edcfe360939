//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/tommy/internal/lab/rig"
)

// The limits are wide, so that a busy machine excludes no client and rejects no event. Segments
// are small, so that a start reads a checkpoint.
const settings = `
ordering = {max_hold = "10s", max_future = "10s", restart_grace = "10s"}
clocks = {max_uncertainty = "1s"}
journal = {segment = "64KiB"}
threads = {layout = "split"}
client = [{id = 1, name = "first"}]
`

const (
	spareClient = "3" // never part of the load
	mostEvents  = 100_000
)

// site is a rig on loopback, whose servers and clients may each be of any version.
type site struct {
	*rig.Rig
	t       *testing.T
	senders []*sender // sender i is client i+1
}

// newSite starts one server, or several replicas, with the keys that their version makes.
func newSite(t *testing.T, v version, servers int) *site {
	r, err := rig.New(rig.Config{Servers: servers, Clients: 3, Settings: settings})
	must(t, err)
	s := &site{Rig: r, t: t}
	t.Cleanup(func() {
		for _, server := range r.Servers {
			if t.Failed() && server.Process != nil {
				log := server.Log.String()
				t.Logf("server %d, %s:\n%s", server.Number, server.Program, log[max(0, len(log)-2000):])
			}
		}
		must(t, r.Close())
	})
	r.Keys = r.Path("made-keys")
	v.run(t, r.Dir, "keygen", "--keys", r.Keys, "--replicas", "3", "1-3")
	s.start(v, r.Servers...)
	return s
}

func (s *site) start(v version, servers ...*rig.Server) {
	s.t.Helper()
	for _, server := range servers {
		server.Program = v.program
	}
	must(s.t, rig.Start(s.t.Context(), servers...))
}

func (s *site) run(v version, args ...string) string {
	s.t.Helper()
	return v.run(s.t, s.Dir, args...)
}

// await polls until there is no obstacle, and gives up at once if a server or a sender has died.
func (s *site) await(obstacle func() error) {
	s.t.Helper()
	must(s.t, rig.Await(s.t.Context(), patience, 50*time.Millisecond, func() error {
		for _, server := range s.Servers {
			if server.Died() {
				s.t.Fatalf("server %d has died: %v", server.Number, server.Wait())
			}
		}
		for _, sender := range s.senders {
			if sender.Died() {
				must(s.t, sender.Wait())
			}
		}
		return obstacle()
	}))
}

// sender is a 'tommy send' whose events' payloads count up from 1.
type sender struct {
	*rig.Process
	stop atomic.Bool
	sent chan int
}

// startLoad starts a sender of each version, at up to 500 events a second.
func (s *site) startLoad(versions ...version) {
	for i, v := range versions {
		process, err := s.Spawn(s.Client, v.program, "send", "--server", strings.Join(s.Sequencers(), ","),
			"--client", fmt.Sprint(i+1), "--key", fmt.Sprintf("%s/%d.key", s.Keys, i+1), "--timeout", patience.String())
		must(s.t, err)
		sender := &sender{Process: process, sent: make(chan int, 1)}
		s.senders = append(s.senders, sender)
		go func() {
			defer sender.Stdin.Close()
			sent := 0
			for ; sent < mostEvents && !sender.stop.Load(); sent++ {
				if _, err := fmt.Fprintln(sender.Stdin, sent+1); err != nil {
					break // its exit status says why
				}
				time.Sleep(2 * time.Millisecond)
			}
			sender.sent <- sent
		}()
	}
}

// stopLoad waits until every event is acknowledged, and returns how many each client sent.
func (s *site) stopLoad() (sent []int) {
	s.t.Helper()
	for _, sender := range s.senders {
		sender.stop.Store(true)
	}
	for _, sender := range s.senders {
		sent = append(sent, <-sender.sent)
		must(s.t, sender.Wait())
	}
	s.senders = nil
	return sent
}

// progress waits until each server's journal has a further 200 events from each sender. It reads
// the journals with the programs that write them.
func (s *site) progress() {
	s.t.Helper()
	count := func(server *rig.Server) (counts []int, err error) {
		dump, err := version{program: server.Program}.try(s.t, s.Dir, "journal", "dump", string(server.Journal), "--format", "jsonl")
		if err != nil {
			return nil, err
		}
		return tally(s.t, eventsIn(s.t, dump), len(s.senders)), nil
	}
	var before []int
	s.await(func() (err error) { before, err = count(s.Servers[0]); return err })
	for _, server := range s.Servers {
		s.await(func() error {
			now, err := count(server)
			for i := range now {
				if now[i] < before[i]+200 {
					return fmt.Errorf("the clients' events on server %d went only from %v to %v", server.Number, before, now)
				}
			}
			return err
		})
	}
}

// event is an event as the feed has it, with its batch's place.
type event struct {
	Session        string
	Rank           uint64
	Client, Number int
	Payload        string
	Corrected      int64
}

// eventsIn reads the JSON lines of 'tommy listen' or 'tommy journal dump'.
func eventsIn(t *testing.T, lines string) (events []event) {
	t.Helper()
	for line := range strings.Lines(lines) {
		var batch struct {
			Session string
			Rank    uint64
			Events  []event
		}
		must(t, json.Unmarshal([]byte(line), &batch))
		for _, e := range batch.Events {
			e.Session, e.Rank = batch.Session, batch.Rank
			events = append(events, e)
		}
	}
	return events
}

// tally counts the events of the load's clients, and fails if one is skipped, doubled, changed
// or out of its client's order.
func tally(t *testing.T, events []event, clients int) []int {
	t.Helper()
	counts := make([]int, clients)
	for _, e := range events {
		if e.Client < 1 || e.Client > clients {
			t.Fatalf("nobody sent %+v", e)
		}
		counts[e.Client-1]++
		if want := counts[e.Client-1]; e.Number != want || e.Payload != fmt.Sprint(want) {
			t.Fatalf("got %+v in place of the client's event %d", e, want)
		}
	}
	return counts
}

// history checks that each server's journal comes to hold just what was sent, in the same order,
// and that a version finds it sound. It returns the events.
func (s *site) history(v version, sent []int) (events []event) {
	s.t.Helper()
	for i, server := range s.Servers {
		journal := string(server.Journal)
		var own []event
		s.await(func() error {
			own = eventsIn(s.t, s.run(v, "journal", "dump", journal, "--format", "jsonl"))
			counts := tally(s.t, own, len(sent))
			return rig.Unless(slices.Equal(counts, sent), "the clients sent %v events, and server %d has %v", sent, server.Number, counts)
		})
		if i > 0 && !slices.Equal(own, events) {
			s.t.Errorf("server %d has another order than the one before it", server.Number)
		}
		events = own
		s.run(v, "journal", "verify", journal)
		s.run(v, "audit", journal)
	}
	return events
}

// listenFlags have 'tommy listen' print the whole session. They name the interface, so that no
// version's default can lead off loopback.
func (s *site) listenFlags() []string {
	flags := []string{"--from", "1", "--format", "jsonl", "--gap-timeout", patience.String(), "--feed", s.Feeds[0].String(), "--interface", s.Client.Interface}
	for _, server := range s.Servers {
		flags = append(flags, "--rerequest", server.Rerequest.String())
	}
	return flags
}

// listen starts a listener, and returns a check that it gets just the given events.
func (s *site) listen(v version) (gets func([]event)) {
	listener, err := s.Spawn(s.Client, v.program, append([]string{"listen"}, s.listenFlags()...)...)
	must(s.t, err)
	var printed atomic.Pointer[string]
	printed.Store(new(""))
	go func() {
		var lines strings.Builder
		for line, err := listener.Stdout.ReadString('\n'); err == nil; line, err = listener.Stdout.ReadString('\n') {
			lines.WriteString(line)
			printed.Store(new(lines.String()))
		}
	}()
	return func(want []event) {
		s.t.Helper()
		var got []event
		s.await(func() error {
			if listener.Died() {
				s.t.Fatalf("the listener of %s has ended: %v", v.name, listener.Wait())
			}
			got = eventsIn(s.t, *printed.Load())
			return rig.Unless(len(got) >= len(want), "the listener of %s has %d of %d events", v.name, len(got), len(want))
		})
		if !slices.Equal(got, want) {
			s.t.Errorf("the listener of %s got other events than the journal has", v.name)
		}
	}
}

// clients runs 'tommy clients' on the first server.
func (s *site) clients(v version, args ...string) string {
	s.t.Helper()
	return s.run(v, append([]string{"clients", "--journal", string(s.Servers[0].Journal)}, args...)...)
}

// cluster runs 'tommy cluster' until it works, since an election may get in its way.
func (s *site) cluster(v version, args ...string) (output string) {
	s.t.Helper()
	s.await(func() (err error) {
		output, err = v.try(s.t, s.Dir, slices.Concat([]string{"cluster"}, args, s.Servers[0].ClusterFlags())...)
		return err
	})
	return output
}
