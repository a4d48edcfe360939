package cluster

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/store/replica"
)

func TestWatchdogTellsSlowFromHung(t *testing.T) {
	n := openAlone(t)
	lasts := func(ticks int) (stalled bool) {
		must(t, n.guard.watch(func() error {
			for range ticks {
				n.guard.tick()
			}
			stalled = n.guard.stalled.Load()
			if hung := errors.Is(n.Problem(), errHung); hung != stalled {
				t.Errorf("stalled is %v, and the problem is %v", stalled, n.Problem())
			}
			return nil
		}))
		return stalled
	}
	if first, second := lasts(hungTicks), lasts(hungTicks); first || second {
		t.Error("slow calls were taken for a hang")
	}
	if !lasts(hungTicks + 1) {
		t.Error("a hang was not noticed")
	}
	if lasts(1) {
		t.Error("the replica stays stalled after the call has returned")
	}
}

func TestStorageErrorStopsTheReplica(t *testing.T) {
	n := openAlone(t)
	returned := false
	err := n.guard.run(func() error {
		_ = n.guard.do(func() error { return syscall.EIO })
		returned = true
		return nil
	})
	if returned || !errors.Is(err, syscall.EIO) || !errors.Is(n.Problem(), syscall.EIO) || !n.guard.stalled.Load() {
		t.Errorf("returned %v, error %v, problem %v", returned, err, n.Problem())
	}
	if cause, err := replica.Untrusted(n.config.Dir); cause != "" || err != nil {
		t.Errorf("the folder is distrusted for %q (%v)", cause, err)
	}
}

func TestEntryDamagedWhileRunning(t *testing.T) {
	n := openAlone(t)
	must(t, n.store.StoreLog(&raft.Log{Index: 1, Term: 1, Data: []byte("BUY 100 ACME")}))
	files, _ := filepath.Glob(filepath.Join(n.config.Dir.Path(StateDir), "*.wal"))
	data, err := os.ReadFile(files[0])
	must(t, err)
	must(t, os.WriteFile(files[0], bytes.Replace(data, []byte("100 ACME"), []byte("000 ACME"), 1), 0o600))
	err = n.guard.run(func() error { return n.guard.GetLog(1, new(raft.Log)) })
	cause, _ := replica.Untrusted(n.config.Dir)
	if !errors.Is(err, replica.ErrUntrusted) || !errors.Is(n.Problem(), replica.ErrUntrusted) || !strings.Contains(cause, "entry 1 is not as it was written") {
		t.Errorf("error %v, problem %v, recorded cause %q", err, n.Problem(), cause)
	}
}

// The follower has a deposed leader's entries 3 and 4. The new leader has committed others in their
// place, and its first call matches only entry 2.
func TestFollowerCommitsOnlyWhatTheLeaderMatched(t *testing.T) {
	n := openAlone(t)
	entries, _ := version1(t)
	members := raft.Configuration{Servers: []raft.Server{{ID: n.id, Address: "1@"}, {ID: "2-A", Address: "2-A@"}}}
	must(t, n.store.SetUint64(termKey, 2))
	must(t, n.store.StoreLogs([]*raft.Log{
		{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(members)},
		{Index: 2, Term: 1, Data: entries[0]}, {Index: 3, Term: 2, Data: entries[1]}, {Index: 4, Term: 2, Data: entries[2]},
	}))
	ended := make(chan error, 1)
	go func() { ended <- n.Run(t.Context()) }()
	t.Cleanup(func() { must(t, <-ended) })

	leader := openAlone(t)
	leader.config.TLS = n.config.TLS
	transport := raft.NewNetworkTransport(streams{leader}, 1, 30*time.Second, nil)
	defer transport.Close()
	defer close(leader.stopping)
	var answer raft.AppendEntriesResponse
	must(t, transport.AppendEntries(n.id, joinAddress(n.id, n.config.Peers[1].String()), &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("2-A"), Addr: []byte("2-A@")},
		Term:      3, PrevLogEntry: 2, PrevLogTerm: 1, LeaderCommitIndex: 4,
	}, &answer))
	for n.raft.Load() == nil {
		time.Sleep(time.Millisecond)
	}
	if committed := n.raft.Load().CommitIndex(); !answer.Success || committed != 2 {
		t.Errorf("it answers %+v, and has committed up to entry %d", answer, committed)
	}
}
