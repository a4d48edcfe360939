package clustertest

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/server/monitor"
	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/journal"
)

// awaitTrouble wants a replica's status, /readyz and metrics to agree on a trouble.
func (s *fixture) awaitTrouble(replica int, kind monitor.TroubleKind, ready bool) {
	s.Helper()
	server := s.server(replica)
	s.await(func() error {
		status, err := server.Status()
		_, unready := server.Get("/readyz")
		metrics, metricsErr := server.Get("/metrics")
		s.must(rig.Unless(!strings.Contains(status.Problem, store.ErrHung.Error()) || status.Role != "leader", "replica %d hangs, and says that it leads", replica))
		shown := slices.ContainsFunc(status.Troubles, func(t monitor.Trouble) bool { return t.Kind == kind })
		return errors.Join(err, metricsErr,
			rig.Unless(shown && status.Ready == ready && (unready == nil) == ready, "replica %d: %q, %v; /readyz: %v", replica, status.Problem, status.Troubles, unready),
			rig.Unless(strings.Contains(string(metrics), fmt.Sprintf("tommy_storage_trouble{kind=%q} 1", kind)), "no metric shows %s", kind))
	})
}

func TestJournalDiskFaults(t *testing.T) {
	const segment = 64 << 10
	s := newCluster(t, `segment = "64KiB"`)
	s.write(4 * segment)

	s.scenario("a leader whose journal hangs hands over", true, func() {
		hung := s.leader()
		var release func()
		s.await(func() (err error) { // again if a segment is just starting
			release, err = rig.HangJournal(s.server(hung).Journal)
			return err
		})
		defer release()
		s.write(2 * segment) // only another leader can publish the second
		s.awaitTrouble(hung, monitor.Hung, false)
	})

	s.scenario("a leader whose sync fails stops", true, func() {
		failing := s.leader()
		server := s.server(failing)
		// The server writes on through its descriptor, but syncs a finished segment by its name.
		resume := s.checkFeed()
		path := server.Journal.Path(slices.Max(s.segments(failing)))
		err := errors.Join(os.Link(path, path+".real"), os.Symlink(os.DevNull, path+".null"), os.Rename(path+".null", path))
		resume()
		s.must(err)
		s.write(2 * segment)
		s.await(func() error { return rig.Unless(server.Died(), "replica %d still runs", failing) })
		if err := server.Wait(); err == nil || !strings.Contains(server.Log.String(), journal.ErrSync.Error()) {
			s.Fatalf("it ended with %v", err)
		}
		s.progress()
		s.must(os.Rename(path+".real", path))
		s.start(failing)
	})

	s.scenario("a damaged segment is repaired once a peer has a sound copy", true, func() {
		name, sound := journal.SegmentName(2), s.followers()[0]
		stored, err := os.ReadFile(s.server(sound).Journal.Path(name))
		s.must(err)
		stored[len(stored)/2] ^= 1
		damaged := slices.DeleteFunc(slices.Clone(founders), func(replica int) bool { return replica == sound })
		s.stop(syscall.SIGKILL, founders...)
		for _, replica := range damaged {
			s.must(os.WriteFile(s.server(replica).Journal.Path(name), stored, 0o600))
		}
		s.start(damaged...)
		for _, replica := range damaged {
			s.awaitTrouble(replica, monitor.Damaged, true)
		}
		s.start(sound)
		for _, replica := range damaged {
			s.awaitTrouble(replica, monitor.Repaired, true)
		}
	})

	s.scenario("an untrusted replica says so, and then that it was rebuilt", true, func() {
		s.stop(syscall.SIGKILL, founders...)
		s.must(os.Chmod(s.server(1).Journal.Path("seal"), 0o600)) // as a restore would
		s.start(1)
		s.awaitTrouble(1, monitor.Untrusted, false)
		s.start(2, 3)
		s.awaitTrouble(1, monitor.Repaired, true)
	})
}
