//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"example.com/tommy/internal/lab/rig"
)

func TestJournalAfterStop(t *testing.T) { testFolders(t, 1, false) }
func TestJournalAfterKill(t *testing.T) { testFolders(t, 1, true) }
func TestClusterAfterStop(t *testing.T) { testFolders(t, 3, false) }
func TestClusterAfterKill(t *testing.T) { testFolders(t, 3, true) }

// testFolders ends all the release's servers under load, and has today's go on from their folders.
func testFolders(t *testing.T, servers int, kill bool) {
	eachRelease(t, func(t *testing.T, old, today version) {
		s := newSite(t, old, servers)
		s.startLoad(old, today)
		s.progress()
		if servers == 1 {
			s.restrictSpare(old)
		}
		s.progress()
		for _, server := range s.Servers {
			if kill {
				server.Kill()
			}
		}
		must(t, rig.Stop(s.Servers...))

		var left [][]event
		for _, server := range s.Servers {
			dump := []string{"journal", "dump", string(server.Journal), "--format", "jsonl"}
			events := eventsIn(t, s.run(old, dump...))
			if !slices.Equal(eventsIn(t, s.run(today, dump...)), events) {
				t.Errorf("the two versions read other events from the journal of server %d", server.Number)
			}
			left = append(left, events)
		}

		s.start(today, s.Servers...)
		s.progress()
		if servers == 1 {
			s.checkSpare(today)
		}
		events := s.history(today, s.stopLoad())
		for i, before := range left {
			if len(before) >= len(events) || !slices.Equal(events[:len(before)], before) {
				t.Errorf("the history does not go on from the %d events that server %d left", len(before), i+1)
			}
		}
		// Only a single server's orderly stop ends the feed's session.
		first, last := events[0].Session, events[len(events)-1].Session
		if ends := servers == 1 && !kill; ends != (first != last) {
			t.Errorf("the session was %s, and is now %s", first, last)
		}
	})
}

func TestRollingUpgrade(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) {
		s := newSite(t, old, 3)
		s.lead(old, s.Servers[0])
		oldListener, newListener := s.listen(old), s.listen(today)
		s.startLoad(old, today)
		s.progress()
		// Each replica is replaced while it leads. In between, each version leads the other, at
		// the word of the other's 'tommy cluster'.
		for i, server := range s.Servers {
			must(t, server.Stop())
			s.start(today, server)
			s.lead(old, server)
			s.progress()
			if i+1 < len(s.Servers) {
				s.lead(today, s.Servers[i+1])
				s.progress()
			}
		}
		events := s.history(today, s.stopLoad())
		oldListener(events)
		newListener(events)
	})
}

// lead hands the lead to a replica.
func (s *site) lead(operator version, server *rig.Server) {
	s.t.Helper()
	type replica struct {
		Replica int
		Role    string
	}
	s.await(func() error {
		var replicas []replica
		must(s.t, json.Unmarshal([]byte(s.cluster(operator, "status", "--json")), &replicas))
		if slices.Contains(replicas, replica{server.Number, "leader"}) {
			return nil
		}
		s.cluster(operator, "transfer", fmt.Sprint(server.Number))
		return fmt.Errorf("replica %d does not lead: %+v", server.Number, replicas)
	})
}
