package cluster

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/hex"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/internal/store/replica"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTLS(t *testing.T) *tls.Config {
	dir := t.TempDir()
	_, err := certs.Issue(dir, []int{1})
	must(t, err)
	settings, err := certs.Load(dir, 1)
	must(t, err)
	return settings
}

// openAlone opens the only replica of a cluster.
func openAlone(t *testing.T) *Node {
	free, err := net.Listen("tcp", "127.0.0.41:0")
	must(t, err)
	must(t, free.Close())
	n, err := Open(Config{
		Replica: 1, Peers: map[int]netip.AddrPort{1: free.Addr().(*net.TCPAddr).AddrPort()}, TLS: newTLS(t), ElectionTimeout: 300 * time.Millisecond,
		Dir: journal.Dir(t.TempDir()), Journal: journal.Config{SegmentSize: 65536}, Log: slog.New(slog.DiscardHandler), Wake: func() {},
	})
	must(t, err)
	t.Cleanup(func() { must(t, n.Close()) })
	return n
}

func run(t *testing.T, n *Node) store.Leadership {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- n.Run(ctx) }()
	t.Cleanup(func() {
		cancel()
		must(t, <-ended)
	})
	return *nextUpdate(t, n).Leadership
}

func nextUpdate(t *testing.T, n *Node) store.Update {
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		update, err := n.Next()
		if must(t, err); update != nil {
			return *update
		}
	}
	t.Fatal("no update came")
	return store.Update{}
}

// version1 returns the golden bytes: a cluster's first entry, the entry that begins a leadership in
// term 2, one with the group below, and the snapshot after them.
func version1(t *testing.T) (entries [][]byte, snapshot []byte) {
	text, err := os.ReadFile("testdata/version1.hex")
	must(t, err)
	for _, line := range strings.Fields(string(text)) {
		entry, err := hex.DecodeString(line)
		must(t, err)
		entries = append(entries, entry)
	}
	return entries[:3], entries[3]
}

var goldenGroup = ledger.Group{Serial: 1, Time: 0x0102030405060708, Session: mold.Session([]byte("GOLDEN0001")), First: 1, Notes: ledger.AppendLogin(nil, 7, 9, 41)}

func TestWritesVersion1(t *testing.T) {
	n := openAlone(t)
	taken, err := n.Propose(run(t, n), &goldenGroup)
	if must(t, err); !taken || !bytes.Equal(nextUpdate(t, n).Group.Append(nil), goldenGroup.Append(nil)) {
		t.Fatal("the group did not come back")
	}
	entries, wantSnapshot := version1(t)
	// Entry 1 is the configuration, and 3 the library's own start of a term.
	for i, index := range []uint64{2, 4, 5} {
		var entry raft.Log
		if must(t, n.store.GetLog(index, &entry)); !bytes.Equal(entry.Data, entries[i]) {
			t.Errorf("entry %d is %x, want %x", index, entry.Data, entries[i])
		}
	}
	snapshot := n.raft.Load().Snapshot()
	must(t, snapshot.Error())
	_, reader, err := snapshot.Open()
	must(t, err)
	defer reader.Close()
	if got, err := io.ReadAll(reader); err != nil || !bytes.Equal(got, wantSnapshot) {
		t.Errorf("the snapshot is %q (%v), want %q", got, err, wantSnapshot)
	}
}

func TestReadsVersion1(t *testing.T) {
	m := openAlone(t).machine
	entries, snapshot := version1(t)
	m.Apply(&raft.Log{Term: 1, Data: entries[0]})
	if m.Apply(&raft.Log{Term: 3, Data: entries[2]}); m.Serial() != 0 {
		t.Fatal("a group from an earlier leadership was applied")
	}
	for _, data := range [][]byte{entries[1], entries[2], entries[2]} {
		m.Apply(&raft.Log{Term: 2, Data: data})
	}
	nextUpdate(t, m.Node)
	if l := m.Ledger(); m.failure.Load() != nil || l.Groups != 1 || m.Serial() != 1 || l.Done[7] != 41 {
		t.Errorf("%d groups, client 7 at %d, failure %v", l.Groups, l.Done[7], m.failure.Load())
	}
	must(t, m.Restore(io.NopCloser(bytes.NewReader(snapshot))))
	if want := (replica.Position{Version: 1, Serial: 1, SegmentSize: 65536}); m.Replica.Snapshot() != want {
		t.Errorf("restored %+v, want %+v", m.Replica.Snapshot(), want)
	}
}

func TestUnreadableEntryStopsTheReplica(t *testing.T) {
	groups := binary.BigEndian.AppendUint64([]byte{2}, 2)
	for want, data := range map[string][]byte{
		"does not know":         {99, 0, 0, 0, 0, 0, 0, 0, 2},
		"cannot read":           append([]byte{1}, `{"version":2}`...),
		ledger.ErrGroup.Error(): append(groups, 0, 0, 0, 50, 1),
	} {
		m := openAlone(t).machine
		m.Apply(&raft.Log{Term: 2, Data: data})
		if _, err := m.Snapshot(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOnlyTheAuthoritysReplicasAreAnswered(t *testing.T) {
	n := openAlone(t)
	run(t, n)
	own, address := n.config.TLS, n.config.Peers[1].String()
	if status, err := Ask(own, 1, address); err != nil || status.Replica != 1 {
		t.Fatalf("with a good certificate: %+v, %v", status, err)
	}
	without, foreign := own.Clone(), newTLS(t)
	without.Certificates = nil
	trusting := foreign.Clone()
	trusting.RootCAs = own.RootCAs
	for name, settings := range map[string]*tls.Config{"no certificate": without, "a caller of another authority": trusting, "a callee of another authority": foreign} {
		if _, err := Ask(settings, 1, address); err == nil {
			t.Errorf("%s was not refused", name)
		}
	}
	if _, err := Ask(own, 2, address); err == nil {
		t.Error("replica 1 was taken for replica 2")
	}
}
