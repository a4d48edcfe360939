package clustertest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/store/journal"
)

// diskReplica is the one whose disk has the faults.
const diskReplica = 3

// newDiskCluster gives diskReplica a file system of its own, and returns where that is mounted.
func newDiskCluster(t *testing.T, mount func(s *fixture, at string) *exec.Cmd) (s *fixture, disk string) {
	s = newFixture(t, `segment = "1MiB"`)
	disk = t.TempDir()
	if output, err := mount(s, disk).CombinedOutput(); err != nil {
		testenv.Missing(t, fmt.Sprintf("cannot mount a file system: %v: %s", err, output))
	}
	t.Cleanup(func() { s.must(syscall.Unmount(disk, syscall.MNT_DETACH)) })
	s.server(diskReplica).Journal = journal.Dir(filepath.Join(disk, "journal"))
	s.start(founders...)
	s.startLoad("")
	s.check()
	return s, disk
}

// fillDisk leaves at most some bytes free.
func (s *fixture) fillDisk(disk string, free int64) {
	ballast, err := os.OpenFile(filepath.Join(disk, "ballast"), os.O_CREATE|os.O_WRONLY, 0o600)
	s.must(err)
	defer ballast.Close()
	s.await(func() error { // the replica may take some of the room meanwhile
		var state syscall.Statfs_t
		info, err := ballast.Stat()
		s.must(errors.Join(err, syscall.Statfs(disk, &state)))
		if excess := int64(state.Bavail)*state.Bsize - free; excess > 0 {
			return syscall.Fallocate(int(ballast.Fd()), 0, info.Size(), excess)
		}
		return nil
	})
}

// unallocateLog takes away the room that a replica's Raft log has set aside, so that a full disk
// stops the log before it stops the journal.
func (s *fixture) unallocateLog(replica int) {
	s.stop(syscall.SIGKILL, replica)
	files, err := filepath.Glob(s.server(replica).Journal.Path("raft/*.wal"))
	s.must(err)
	data, err := os.ReadFile(slices.Max(files))
	s.must(err)
	const frame = 8
	s.must(os.Truncate(slices.Max(files), int64(len(bytes.TrimRight(data, "\x00"))+frame)))
	s.start(replica)
	s.progress()
}

// awaitReadiness waits until a replica is not ready for a cause, or with none, until it is ready.
func (s *fixture) awaitReadiness(replica int, cause string) {
	s.Helper()
	s.await(func() error {
		_, err := s.server(replica).Get("/readyz")
		if cause == "" {
			return err
		}
		return rig.Unless(err != nil && strings.Contains(err.Error(), cause), "replica %d does not say %q, but %v", replica, cause, err)
	})
}

func TestFullDisk(t *testing.T) {
	s, disk := newDiskCluster(t, func(s *fixture, at string) *exec.Cmd {
		return exec.Command(testenv.Tool(s, "mount"), "-t", "tmpfs", "-o", "size=128m", "tmpfs", at)
	})
	makeRoom := func() { s.must(os.Remove(filepath.Join(disk, "ballast"))) }
	// starve also takes the room that the replica frees by compacting its log.
	starve := func(leader int) {
		s.unallocateLog(diskReplica)
		s.lead(leader)
		s.load.heavy.Store(true)
		defer s.load.heavy.Store(false)
		s.await(func() error {
			s.fillDisk(disk, 0)
			_, err := s.server(diskReplica).Get("/readyz")
			return rig.Unless(strings.Contains(fmt.Sprint(err), "disk is full"), "/readyz gives %v", err)
		})
	}
	// Dropping a deposed leader's entries starts a new file of the Raft log, which there is no room to allocate.
	s.scenario("depose a leader with little room", true, func() {
		s.lead(diskReplica)
		s.progress()
		s.fillDisk(disk, 2<<20)
		defer makeRoom()
		heal := s.cut(diskReplica, true, true, s.server(1).Host, s.server(2).Host)
		s.progress()
		s.checkFeed()()
		heal()
		s.check()
	})
	s.scenario("fill a follower's disk", true, func() {
		starve(1)
		s.progress()
		makeRoom()
		s.awaitReadiness(diskReplica, "")
	})
	s.scenario("fill the leader's disk, and stop it", false, func() {
		starve(diskReplica)
		s.signal(syscall.SIGTERM, diskReplica)
		s.await(func() error { return rig.Unless(s.server(diskReplica).Died(), "the replica does not stop") })
		makeRoom()
		s.start(diskReplica)
	})
}

func TestHungDisk(t *testing.T) {
	s, disk := newDiskCluster(t, func(s *fixture, at string) *exec.Cmd {
		image := filepath.Join(s.TempDir(), "image")
		s.must(exec.Command(testenv.Tool(s, "mkfs.ext4"), "-q", image, "128M").Run())
		return exec.Command(testenv.Tool(s, "mount"), "-o", "loop", image, at)
	})
	s.scenario("hang the leader's disk", true, func() {
		s.lead(diskReplica)
		s.progress()
		// The shell thaws the disk when its input ends, even if this process is killed.
		freezer := exec.Command("sh", "-c", `"$0" --freeze "$1" && { read -r _; "$0" --unfreeze "$1"; }`, testenv.Tool(s, "fsfreeze"), disk)
		freezer.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		input, err := freezer.StdinPipe()
		s.must(errors.Join(err, freezer.Start()))
		thaw := sync.OnceFunc(func() { s.must(errors.Join(input.Close(), freezer.Wait())) })
		defer thaw()
		s.awaitReadiness(diskReplica, "has not answered")
		s.progress()
		s.checkFeed()()
		thaw()
		s.awaitReadiness(diskReplica, "")
	})
}

func TestDamagedRaftLog(t *testing.T) {
	s := newCluster(t, smallSegments)
	damaged := s.followers()[0]
	server := s.server(damaged)
	s.stop(syscall.SIGKILL, damaged)
	files, err := filepath.Glob(server.Journal.Path("raft/*.wal"))
	s.must(err)
	data, err := os.ReadFile(slices.Min(files))
	s.must(err)
	at := bytes.Index(data, payload(0, s.load.first[0]+5))
	s.must(rig.Unless(at > 0, "the event is not in the Raft log"))
	data[at] ^= 1
	s.must(os.WriteFile(slices.Min(files), data, 0o600))

	s.start(damaged)
	s.await(func() error {
		return rig.Unless(strings.Contains(server.Log.String(), "fails its checksum"), "the replica does not name the damage")
	})
	s.check()
	s.lead(damaged)
	s.check()
}
