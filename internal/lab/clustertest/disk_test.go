package clustertest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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

// fillDisk leaves only some bytes free.
func (s *fixture) fillDisk(disk string, free int64) (makeRoom func()) {
	var state syscall.Statfs_t
	ballast, err := os.Create(filepath.Join(disk, "ballast"))
	s.must(err)
	s.await(func() error { // the replica may take some of the room meanwhile
		s.must(syscall.Statfs(disk, &state))
		return syscall.Fallocate(int(ballast.Fd()), 0, 0, int64(state.Bavail)*state.Bsize-free)
	})
	s.must(ballast.Close())
	return func() { s.must(os.Remove(ballast.Name())) }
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
	// Dropping a deposed leader's entries starts a new file of the Raft log, which there is no room to allocate.
	s.scenario("depose a leader with little room", true, func() {
		s.lead(diskReplica)
		s.progress()
		defer s.fillDisk(disk, 2<<20)()
		heal := s.cut(diskReplica, true, true, s.server(1).Host, s.server(2).Host)
		s.progress()
		s.checkFeed()()
		heal()
		s.check()
	})
	s.scenario("fill a follower's disk", true, func() {
		s.lead(1)
		makeRoom := s.fillDisk(disk, 0)
		s.write(1 << 20)
		s.awaitReadiness(diskReplica, "the Raft log cannot be written")
		s.progress()
		makeRoom()
		s.awaitReadiness(diskReplica, "")
	})
	s.scenario("fill the leader's disk, and stop it", false, func() {
		s.lead(diskReplica)
		makeRoom := s.fillDisk(disk, 0)
		s.write(1 << 20)
		s.awaitReadiness(diskReplica, "the Raft log cannot be written")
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
