//go:build compat

package compat

import (
	"encoding/json"
	"slices"
	"testing"

	"example.com/tommy/internal/lab/rig"
)

func TestOldClientsWithNewServer(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) { testClients(t, old, today) })
}

func TestNewClientsWithOldServer(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) { testClients(t, today, old) })
}

func testClients(t *testing.T, clients, server version) {
	s := newSite(t, server, 1)
	live := s.listen(clients)
	s.startLoad(clients, clients)
	s.progress()
	s.awaitClocks(clients)
	s.restrictSpare(clients)
	s.checkSpare(clients)
	events := s.history(server, s.stopLoad())
	live(events)
	s.listen(clients)(events) // too late for the feed, so it re-requests them all
}

// awaitClocks waits until 'tommy status' shows a correction window for each sender, which means
// that it answers probes. It returns that status.
func (s *site) awaitClocks(v version) (output string) {
	s.t.Helper()
	s.await(func() (err error) {
		if output, err = v.try(s.t, s.Dir, "status", "--json", "--http", s.Servers[0].HTTP.String()); err != nil {
			return err
		}
		var status struct {
			Clients []struct {
				Window []int64 `json:"window_ns"`
			}
		}
		must(s.t, json.Unmarshal([]byte(output), &status))
		measured := 0
		for _, client := range status.Clients {
			measured += min(len(client.Window), 1)
		}
		return rig.Unless(measured >= len(s.senders), "not every sender's clock is measured: %s", output)
	})
	return output
}

// restrictSpare makes the changes to a client that must outlast a restart.
func (s *site) restrictSpare(v version) {
	s.clients(v, "rate", spareClient, "77")
	s.clients(v, "rotate", spareClient)
	s.clients(v, "suspend", spareClient)
}

func (s *site) checkSpare(v version) {
	s.t.Helper()
	type client struct {
		ID, Rate int
		State    string
		Rotating bool
	}
	s.await(func() error {
		var listed []client
		must(s.t, json.Unmarshal([]byte(s.clients(v, "list", "--json")), &listed))
		want := client{ID: 3, Rate: 77, State: "suspended", Rotating: true}
		return rig.Unless(slices.Contains(listed, want), "want %+v among %+v", want, listed)
	})
}
