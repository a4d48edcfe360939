package clustertest

import (
	"bytes"
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/lab/netlab"
)

var (
	chaosSeed = flag.Uint64("chaos-seed", 1, "chooses the chaos run's faults; 0 for a new seed")
	chaosTime = flag.Duration("chaos-time", 0, "how long the chaos run goes on, once it has had each fault")
)

// A fault harms one replica, and returns what undoes that.
type fault struct {
	name string
	harm func(c *chaos, replica int) (heal func())
}

// Faults of processes may come on top of any other.
var (
	processFaults = []fault{
		{"kill", func(c *chaos, replica int) func() { return c.outage(syscall.SIGKILL, replica) }},
		{"freeze", (*chaos).freeze},
	}
	allFaults = append([]fault{
		{"stop", func(c *chaos, replica int) func() { return c.outage(syscall.SIGTERM, replica) }},
		{"cut off", func(c *chaos, replica int) func() { return c.partition(replica, true, true) }},
		{"mute", func(c *chaos, replica int) func() { return c.partition(replica, true, false) }},
		{"deafen", func(c *chaos, replica int) func() { return c.partition(replica, false, true) }},
		{"fill the disk of", (*chaos).refuseWrites},
		{"flip a bit in the journal of", (*chaos).flipInJournal},
		{"flip a bit in the Raft log of", (*chaos).flipInLog},
		{"restore", (*chaos).restore},
	}, processFaults...)
)

type chaos struct {
	*fixture
	// random is seeded anew in each round, so that no round's choices depend on the timing of another.
	random *rand.Rand
}

// TestChaos deals the faults in shuffled order, and checks every promise after each.
// The seed fixes the choices, and not the timing.
func TestChaos(t *testing.T) {
	if testing.Short() {
		t.Skip("takes some tens of seconds")
	}
	seed := *chaosSeed
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("-chaos-seed %d", seed)
	c, dealer := &chaos{fixture: newCluster(t, smallSegments)}, rand.New(rand.NewPCG(seed, 0))
	for end, dealt := time.Now().Add(*chaosTime), false; !dealt || time.Now().Before(end) && !t.Failed(); dealt = true {
		for _, i := range dealer.Perm(len(allFaults)) {
			c.random = rand.New(rand.NewPCG(seed, dealer.Uint64()))
			c.scenario(allFaults[i].name, true, func() { c.round(allFaults[i]) })
		}
	}
	for _, replica := range founders[1:] {
		_, err := c.tommy("journal", "verify", string(c.server(1).Journal), string(c.server(replica).Journal))
		c.must(err)
	}
}

func (c *chaos) round(first fault) {
	replicas := append([]int{c.leader()}, c.followers()...)
	if c.random.IntN(3) == 0 {
		slices.Reverse(replicas) // a follower, for a change
	}
	twice, second := c.random.IntN(3) == 0, processFaults[c.random.IntN(len(processFaults))]
	lasts := time.Duration(c.random.Int64N(int64(time.Second)))
	c.Logf("%s replica %d for %v; replica %d leads", first.name, replicas[0], lasts, c.leader())
	heal := first.harm(c, replicas[0])
	if twice {
		c.Logf("%s replica %d too", second.name, replicas[1])
		healSecond := second.harm(c, replicas[1])
		time.Sleep(lasts)
		healSecond()
	} else {
		time.Sleep(lasts)
	}
	c.progress() // two sound replicas are enough
	heal()
}

func (c *chaos) outage(signal syscall.Signal, replica int) (heal func()) {
	c.stop(signal, replica)
	return func() { c.start(replica) }
}

func (c *chaos) freeze(replica int) (heal func()) {
	c.signal(syscall.SIGSTOP, replica)
	return func() { c.signal(syscall.SIGCONT, replica) }
}

// partition cuts a replica from its peers, and perhaps from the clients too.
func (c *chaos) partition(replica int, from, to bool) (heal func()) {
	var hosts []*netlab.Host
	for _, other := range founders {
		if other != replica {
			hosts = append(hosts, c.server(other).Host)
		}
	}
	if c.random.IntN(2) == 0 {
		c.Log("from the clients too")
		hosts = append(hosts, c.rig.Client)
	}
	return c.cut(replica, from, to, hosts...)
}

// refuseWrites limits the size of the process's files, which fails its writes as a full disk does and needs no mount.
func (c *chaos) refuseWrites(replica int) (heal func()) {
	limit := func(size uint64) error {
		return unix.Prlimit(c.server(replica).Cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil)
	}
	c.must(limit(4096))
	return func() { c.must(limit(unix.RLIM_INFINITY)) }
}

// flipInJournal damages the segment that a start reads.
func (c *chaos) flipInJournal(replica int) (heal func()) {
	const header = 12
	heal = c.outage(syscall.SIGKILL, replica)
	path := c.server(replica).Journal.Path(slices.Max(c.segments(replica)))
	data, err := os.ReadFile(path)
	c.must(err)
	data[header+c.random.IntN(len(data)-header)] ^= 1 << c.random.IntN(8)
	c.must(os.WriteFile(path, data, 0o600))
	return heal
}

// flipInLog damages one of the latest entries: each payload ends in a semicolon.
func (c *chaos) flipInLog(replica int) (heal func()) {
	heal = c.outage(syscall.SIGKILL, replica)
	files, err := filepath.Glob(c.server(replica).Journal.Path("raft/*.wal"))
	c.must(err)
	for _, path := range slices.Backward(files) {
		data, err := os.ReadFile(path)
		c.must(err)
		if at := bytes.LastIndex(data, []byte(";")); at >= 0 {
			data[at] ^= 1 << c.random.IntN(8)
			c.must(os.WriteFile(path, data, 0o600))
			return heal
		}
	}
	c.Fatal("the Raft log has no event")
	return heal
}

// restore takes a replica back to an earlier copy: from a backup, or of its whole folder, votes and all.
func (c *chaos) restore(replica int) (heal func()) {
	dir, backup, whole := string(c.server(replica).Journal), c.rig.Path("backup"), c.random.IntN(2) == 0
	if whole {
		thaw := c.freeze(replica)
		c.await(func() error {
			_, err := c.rig.Run(c.Context(), c.rig.Client, "cp", "-aT", dir, backup)
			return err
		})
		thaw()
	} else {
		_, err := c.tommy("journal", "backup", dir, backup)
		c.must(err)
	}
	c.Log("the whole folder:", whole)
	c.progress()
	heal = c.outage(syscall.SIGKILL, replica)
	c.must(errors.Join(os.RemoveAll(dir), os.Rename(backup, dir)))
	return heal
}
