package clustertest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/rig"
)

const smallSegments = `segment = "64KiB"`

func TestCrashes(t *testing.T) {
	s := newCluster(t, smallSegments)
	outage := func(replica int) {
		s.stop(syscall.SIGKILL, replica)
		s.progress()
		s.start(replica)
	}
	s.scenario("kill the leader", true, func() { outage(s.leader()) })
	s.scenario("kill a leader on AF_XDP", false, func() {
		s.lead(xdpReplica)
		s.progress()
		outage(xdpReplica)
	})
	s.scenario("kill a follower", false, func() { outage(s.followers()[0]) })
	s.scenario("freeze the leader", true, func() {
		leader := s.leader()
		s.signal(syscall.SIGSTOP, leader)
		s.progress()
		s.signal(syscall.SIGCONT, leader)
	})
	s.scenario("lose the majority", false, func() {
		followers := s.followers()
		s.stop(syscall.SIGKILL, followers...)
		s.awaitStandstill()
		s.start(followers[0])
		s.progress()
		s.start(followers[1])
	})
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		s.scenario("restart everything when "+signal.String(), signal == syscall.SIGKILL, func() {
			s.stop(signal, founders...)
			s.start(founders...)
		})
	}
	s.scenario("replace the leader's disk", false, func() {
		leader := s.leader()
		s.stop(syscall.SIGKILL, leader)
		s.must(os.RemoveAll(string(s.server(leader).Journal)))
		s.start(leader)
		s.check()
		s.lead(leader)
	})
}

// awaitStandstill fills the senders' buffers while nothing can be committed.
func (s *fixture) awaitStandstill() {
	l := s.load
	var paused [clients]uint64
	for i, sender := range l.senders {
		s.observe(func(*load) error {
			stats := sender.Stats()
			paused[i] = stats.Last
			return rig.Unless(stats.Paused, "client %d is not told of the pause: %+v", i+1, stats)
		})
	}
	l.heavy.Store(true)
	defer l.heavy.Store(false)
	// The default buffer of 256 KiB holds fewer than 256 of these events.
	const buffered = 256
	for i, sender := range l.senders {
		var last uint64
		still := 0
		s.observe(func(*load) error {
			stats := sender.Stats()
			if stats.Done > paused[i] || stats.Last > paused[i]+4*buffered {
				s.Fatalf("client %d goes on after event %d without a majority: %+v", i+1, paused[i], stats)
			}
			if still++; stats.Last != last {
				last, still = stats.Last, 0
			}
			return rig.Unless(still == 5, "client %d is not slowed", i+1)
		})
	}
	s.observe(func(l *load) error {
		for _, e := range l.feed {
			if e.number > paused[e.client] {
				s.Fatalf("%+v was published without a majority", e)
			}
		}
		return nil
	})
}

func TestPartitions(t *testing.T) {
	s := newCluster(t, smallSegments)
	for _, cut := range []struct {
		name                       string
		from, to, clients, inShort bool
	}{
		{"from the replicas only", true, true, false, true},
		{"from everyone", true, true, true, false},
		{"so that it cannot send", true, false, true, false},
		{"so that it cannot receive", false, true, true, true},
	} {
		s.scenario("cut the leader off "+cut.name, cut.inShort, func() {
			followers := s.followers()
			leader := 1 + 2 + 3 - followers[0] - followers[1]
			hosts := []*netlab.Host{s.server(followers[0]).Host, s.server(followers[1]).Host}
			if cut.clients {
				hosts = append(hosts, s.rig.Client)
			}
			heal := s.cut(leader, cut.from, cut.to, hosts...)
			s.progress()
			s.checkFeed()()
			heal()
		})
	}
}

func TestCompaction(t *testing.T) {
	if testing.Short() {
		t.Skip("writes 64 MiB through the cluster")
	}
	const raftSegment = 16 << 20
	s := newCluster(t, `segment = "1MiB", retention = "40MiB"`)
	absence := func(written int, beyondRetention bool) {
		absent := s.followers()[0]
		s.stop(syscall.SIGKILL, absent)
		had := slices.Max(s.segments(absent))
		needed := map[int]string{}
		for replica := range s.running {
			files, _ := filepath.Glob(s.server(replica).Journal.Path("raft/*.wal"))
			needed[replica] = slices.Max(files)
		}
		s.write(written)
		for replica := range s.running {
			s.await(func() error {
				_, err := os.Stat(needed[replica])
				size, oldest := folderSize(s.server(replica).Journal.Path("raft")), s.segments(replica)[0]
				return errors.Join(
					rig.Unless(err != nil, "%s is not compacted away", needed[replica]),
					rig.Unless(size < 2*raftSegment+1<<20, "replica %d has %d bytes of Raft state", replica, size),
					rig.Unless(oldest > had == beyondRetention, "replica %d keeps segments from %s, and the absent one ends in %s", replica, oldest, had))
			})
		}
		s.start(absent)
		s.check()
		if !strings.Contains(s.server(absent).Log.String(), "copying the journal") {
			s.Fatal("the replica caught up without copying segments")
		}
		s.lead(absent)
	}
	s.scenario("return after compaction", false, func() { absence(raftSegment, false) })
	s.scenario("return after retention", false, func() { absence(3*raftSegment, true) })
}

// write sends large events until the feed has grown by some bytes.
func (s *fixture) write(bytes int) {
	s.observe(func(l *load) error {
		bytes += l.bytes
		return nil
	})
	s.load.heavy.Store(true)
	defer s.load.heavy.Store(false)
	s.observe(func(l *load) error { return rig.Unless(l.bytes > bytes, "only %d bytes are on the feed", l.bytes) })
}

func folderSize(dir string) (size int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // otherwise it has just been deleted
			size += info.Size()
		}
		return nil
	})
	return size
}

func TestOperation(t *testing.T) {
	s := newFixture(t, smallSegments)
	const seed = 3 // not the one that would found an empty cluster
	s.server(seed).Members = 0
	s.start(seed)
	s.startLoad("")
	s.progress()
	s.checkFeed()()
	single := s.load
	single.stop()
	s.stop(syscall.SIGTERM, seed)

	s.server(seed).Members = len(founders)
	s.start(founders...)
	s.startLoad(single.session)
	for i, first := range s.load.first {
		if want := single.first[i] + uint64(len(single.accepted[i])); first != want {
			t.Fatalf("client %d goes on in the seeded cluster at number %d, not %d", i+1, first, want)
		}
	}
	s.check()

	s.scenario("rolling restart", false, func() {
		for _, replica := range founders {
			s.lead(replica)
			s.stop(syscall.SIGTERM, replica)
			s.progress()
			s.start(replica)
			s.check()
		}
	})
	s.scenario("bad requests", false, func() {
		s.refused("not a member", "transfer", "9")
		s.refused("a member already", "add", s.peer(1))
		s.refused("does not answer", "add", s.peer(spare))
		followers := s.followers()
		s.stop(syscall.SIGKILL, followers[0])
		s.refused("no majority", "remove", fmt.Sprint(followers[1]))
		s.start(followers[0])
	})
	s.scenario("a replica from another authority", false, func() {
		other, flags := s.rig.Path("other"), s.server(spare).Flags
		_, err := s.tommy("keygen", "--keys", other, "1", "--replicas", fmt.Sprint(spare))
		s.must(err)
		s.server(spare).Flags = append(flags, "--keys", other)
		s.start(spare)
		s.server(spare).Flags = flags
		s.refused("certificate", "add", s.peer(spare))
		s.stop(syscall.SIGTERM, spare)
	})
	s.scenario("add a replica", true, func() {
		s.start(spare)
		s.request("add", s.peer(spare))
	})
	s.scenario("remove the leader", true, func() {
		s.lead(1)
		s.request("remove", "1")
		s.progress()
		s.stop(syscall.SIGTERM, 1)
		s.lead(spare)
	})
}
