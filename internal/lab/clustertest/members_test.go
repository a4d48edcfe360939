package clustertest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// backUp copies a stopped replica's folder, and returns the way to put the copy in its place.
func (s *fixture) backUp(replica int) (restore func()) {
	dir, backup := string(s.server(replica).Journal), filepath.Join(s.TempDir(), "backup")
	cp := func(from, to string) {
		_, err := s.rig.Run(s.Context(), s.rig.Client, testenv.Tool(s, "cp"), "-a", from, to)
		s.must(err)
	}
	cp(dir, backup)
	return func() {
		s.must(os.RemoveAll(dir))
		cp(backup, dir)
	}
}

func (s *fixture) awaitLog(replica int, text string) {
	s.Helper()
	s.await(func() error {
		return rig.Unless(strings.Contains(s.server(replica).Log.String(), text), "replica %d does not log %q", replica, text)
	})
}

// invertByte damages a file in the middle, or mends it again.
func (s *fixture) invertByte(path string) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	s.must(err)
	const offset = 20_000
	var one [1]byte
	_, err = file.ReadAt(one[:], offset)
	s.must(err)
	_, err = file.WriteAt([]byte{^one[0]}, offset)
	s.must(errors.Join(err, file.Close()))
}

func TestRestoredReplica(t *testing.T) {
	s := newCluster(t, smallSegments)
	s.stop(syscall.SIGKILL, 2)
	restore := s.backUp(2)
	s.start(2)
	s.check()
	s.stop(syscall.SIGKILL, 3)
	s.progress()
	s.stop(syscall.SIGKILL, 1, 2)
	restore()
	s.start(2, 3)

	s.awaitLog(2, "neither serves nor votes")
	for until := time.Now().Add(2 * time.Second); time.Now().Before(until); time.Sleep(100 * time.Millisecond) {
		if output, err := s.operate("status"); err == nil {
			t.Fatalf("a replica leads without the acknowledged events:\n%s", output)
		}
	}
	if _, err := s.server(2).Get("/readyz"); err == nil || !strings.Contains(err.Error(), "copied or restored") {
		t.Errorf("/readyz says %v", err)
	}
	if status, err := s.server(2).Status(); err != nil || !strings.Contains(status.Problem, "cannot be trusted") {
		t.Errorf("the status is %+v, %v", status, err)
	}
	s.stop(syscall.SIGTERM, 2) // a restart does not make it forget
	s.start(2)
	s.awaitLog(2, "neither serves nor votes")

	s.start(1)
	s.check()
	if aside, _ := filepath.Glob(s.server(2).Journal.Path("*.aside")); len(aside) == 0 {
		t.Error("the restored segments were not kept")
	}
	s.lead(2)
	s.check()
}

func TestRebuildBesideDamagedPeers(t *testing.T) {
	if testing.Short() {
		t.Skip("writes 16 MiB through the cluster")
	}
	s := newCluster(t, `segment = "1MiB"`)
	// Once the Raft log has lost its first file, a new replica must copy segments.
	var firstFiles []string
	for _, replica := range founders {
		files, _ := filepath.Glob(s.server(replica).Journal.Path("raft/*.wal"))
		firstFiles = append(firstFiles, files[0])
	}
	s.write(16 << 20)
	for _, path := range firstFiles {
		s.await(func() error {
			_, err := os.Stat(path)
			return rig.Unless(err != nil, "%s is not compacted away", path)
		})
	}
	names, sound := s.segments(1)[:4], map[string][]byte{}
	for _, name := range names {
		var err error
		sound[name], err = os.ReadFile(s.server(1).Journal.Path(name))
		s.must(err)
	}
	// rebuild damages a segment at each of replica 3's peers while it is rebuilt, and returns those that it lacks.
	rebuild := func(at1, at2 string) (missing []string) {
		s.stop(syscall.SIGKILL, 3)
		s.backUp(3)()
		s.invertByte(s.server(1).Journal.Path(at1))
		s.invertByte(s.server(2).Journal.Path(at2))
		s.start(3)
		s.awaitLog(3, "copying the journal")
		s.leader()
		for _, name := range names {
			copied, err := os.ReadFile(s.server(3).Journal.Path(name))
			if errors.Is(err, fs.ErrNotExist) {
				missing = append(missing, name)
			} else if !bytes.Equal(copied, sound[name]) {
				t.Fatalf("the copy of %s is damaged (%v)", name, err)
			}
		}
		s.must(errors.Join(os.WriteFile(s.server(1).Journal.Path(at1), sound[at1], 0), os.WriteFile(s.server(2).Journal.Path(at2), sound[at2], 0)))
		return missing
	}
	if missing := rebuild(names[1], names[2]); missing != nil {
		t.Fatalf("it lacks %v, though each has a sound copy", missing)
	}
	s.check()
	if missing := rebuild(names[1], names[1]); !slices.Equal(missing, names[:2]) {
		t.Fatalf("it lacks %v, and should begin after %s", missing, names[1])
	}
	s.awaitLog(3, "has a sound copy of a segment")
	s.lead(3)
	s.progress()
	s.checkFeed()()
}

func TestHandOver(t *testing.T) {
	s := newCluster(t, smallSegments)
	s.scenario("not to a dead follower", true, func() {
		dead := s.followers()[0]
		s.stop(syscall.SIGKILL, dead)
		s.progress()
		for range 2 {
			s.refused(fmt.Sprintf("replica %d does not answer", dead), "transfer", fmt.Sprint(dead))
			s.progress()
		}
		s.request("transfer")
		s.progress()
		s.start(dead)
	})
	if !testing.Short() {
		s.leaveUnheard()
	}

	// The leader excludes the senders first, so the next does not await them, and some events may be late.
	for _, answersLost := range []bool{false, true} {
		leader := s.leader()
		heal := s.cut(leader, answersLost, !answersLost, s.rig.Client)
		s.progress()
		s.awaitLog(leader, "hear senders that this one does not")
		if heal(); testing.Short() {
			break
		}
	}
	var goal [clients]uint64
	for i, sender := range s.load.senders {
		goal[i] = sender.Stats().Last
	}
	s.observe(func(l *load) error {
		next := l.first
		for _, e := range l.feed {
			if next[e.client]++; e.number != next[e.client]-1 {
				t.Fatalf("%+v comes in place of number %d", e, next[e.client]-1)
			}
		}
		for i := range next {
			if next[i] <= goal[i] {
				return fmt.Errorf("client %d's event %d is not on the feed", i+1, next[i])
			}
		}
		return nil
	})
}

// leaveUnheard wants no hand-over in a quiet market, nor when no replica hears the senders.
func (s *fixture) leaveUnheard() {
	rules := func(text string) {
		_, err := s.rig.Run(s.Context(), s.rig.Client, testenv.Tool(s, "nft"), text)
		s.must(err)
	}
	const longEnough = 6 * time.Second
	resume := s.checkFeed()
	time.Sleep(longEnough)
	rules("add table ip mute; add chain ip mute output { type filter hook output priority 0; }; add rule ip mute output udp dport 7400 drop")
	time.Sleep(longEnough)
	for replica, server := range s.running {
		if strings.Contains(server.Log.String(), "hear senders that this one does not") {
			s.Errorf("replica %d handed over", replica)
		}
	}
	rules("delete table ip mute")
	resume()
	s.progress()
}

// TestRecover follows the runbook's page.
func TestRecover(t *testing.T) {
	const survivor = 3
	s := newFixture(t, smallSegments)
	s.start(founders...)
	s.leader()
	ctx, cancel := context.WithTimeout(t.Context(), 4*patience)
	defer cancel()
	sender := s.dial(ctx)
	defer sender.Close()
	send := func(payload string) {
		_, err := sender.Send(ctx, []byte(payload))
		s.must(errors.Join(err, sender.Flush(ctx)))
	}
	first := func() client.Batch {
		subscriber, err := s.rig.Subscribe(client.SubscriberConfig{From: 1, GapTimeout: patience})
		s.must(err)
		s.Cleanup(func() { _ = subscriber.Close() })
		batch, err := subscriber.Next(ctx)
		s.must(err)
		return batch
	}
	recoverIt := func(flags ...string) ([]byte, error) {
		server := s.server(survivor)
		return s.tommy(slices.Concat([]string{"cluster", "recover", "--journal", string(server.Journal)}, server.ClusterFlags(), flags)...)
	}
	refused := func(because string, flags ...string) {
		t.Helper()
		if _, err := recoverIt(flags...); err == nil || !strings.Contains(err.Error(), because) {
			t.Fatalf("got %v, want %q", err, because)
		}
	}

	send("kept")
	old := first().Session
	s.await(func() error { return s.compareJournals(s.leader(), survivor) })
	refused("must be stopped", "--accept-data-loss")
	s.stop(syscall.SIGKILL, survivor)
	send("lost")
	refused("needs no recovery", "--accept-data-loss")
	s.stop(syscall.SIGKILL, 1)
	s.await(func() error {
		_, err := s.operate("status")
		return rig.Unless(err != nil, "replica 2 still leads")
	})
	refused("recover there", "--accept-data-loss")
	s.stop(syscall.SIGKILL, 2)
	refused("nothing was changed")
	output, err := recoverIt("--accept-data-loss")
	if s.must(err); !strings.Contains(string(output), "of session "+old) || !strings.Contains(string(output), "is lost") {
		t.Errorf("it says:\n%s", output)
	}

	s.start(survivor)
	send("new")
	if batch := first(); batch.Session <= old || string(batch.Events[0].Payload) != "new" || batch.Events[0].Number != 3 {
		t.Fatalf("after session %s comes %+v", old, batch)
	}
	s.start(1)
	s.refused("state from before", "add", s.peer(1))
	s.stop(syscall.SIGKILL, 1)
	for _, replica := range []int{1, 2} {
		s.must(os.RemoveAll(string(s.server(replica).Journal)))
		s.start(replica)
		s.request("add", s.peer(replica))
	}
	s.await(func() error { return errors.Join(s.compareJournals(s.leader(), 1), s.compareJournals(survivor, 2)) })
	s.stop(syscall.SIGKILL, survivor)
	send("without the survivor")
}
