// Package cluster replicates a sequencer's groups with Raft, and keeps this replica's journal.
//
// Raft orders the groups; the journal is the state machine. So a snapshot is only a position in
// the journal, and a replica that is far behind copies segments from another.
package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// StateDir is the folder, inside a replica's journal, that holds its Raft state.
const StateDir = "raft"

const (
	// The Raft log keeps this many entries behind a snapshot, and takes one after as many more.
	keptEntries = 1024
	walSegment  = 16 << 20
)

// Config describes one replica.
type Config struct {
	Replica         int
	Peers           map[int]netip.AddrPort // the founding replicas, and this one
	TLS             *tls.Config
	ElectionTimeout time.Duration
	Dir             journal.Dir // locked by the caller
	Journal         journal.Config
	Log             *slog.Logger
}

// Update is one thing for the ordering thread to learn. Exactly one of its parts is set.
type Update struct {
	Group  []byte         // committed and journaled, and encoded
	Ledger *ledger.Ledger // the journal was replaced by a longer copy, which ends in this state
	Reign  *Reign         // leadership has changed
}

// Reign is a spell as leader. The zero Reign means following.
type Reign struct {
	Term   uint64
	serial uint64 // tells two reigns in one term apart
}

// Node is a replica. The ordering thread reads Updates and calls Propose; neither ever waits.
type Node struct {
	Updates *dataplane.Ring[Update]

	config   Config
	id       raft.ServerID
	listener net.Listener
	store    *store
	machine  *machine
	raft     atomic.Pointer[raft.Raft]
	inbound  chan net.Conn
	proposer proposer
	stopping chan struct{}

	updating sync.Mutex // between those who produce updates
	wake     func()
	leader   atomic.Bool // one is known
}

// Open recovers the replica's state and listens for its peers. It returns the ledger so far.
func Open(config Config) (_ *Node, _ *ledger.Ledger, err error) {
	n := &Node{config: config, Updates: dataplane.NewRing[Update](4096), inbound: make(chan net.Conn), stopping: make(chan struct{})}
	defer func() {
		if err != nil {
			err = errors.Join(err, n.Close())
		}
	}()
	dir := config.Dir.Path(StateDir)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, nil, err
	}
	if n.store, err = openStore(dir, walSegment); err != nil {
		return nil, nil, fmt.Errorf("cannot open the Raft log in %s: %w; empty this replica's journal folder, and it will copy the others' again", dir, err)
	}
	if n.id, err = identity(n.store, config.Replica); err != nil {
		return nil, nil, err
	}
	n.machine = &machine{node: n}
	if err := n.machine.open(); err != nil {
		return nil, nil, err
	}
	if err := n.proposer.open(n); err != nil {
		return nil, nil, err
	}
	if n.listener, err = net.Listen("tcp", config.Peers[config.Replica].String()); err != nil {
		return nil, nil, fmt.Errorf("%w; check this replica's entry in cluster.peers", err)
	}
	return n, new(*n.machine.journal.Ledger), nil
}

// Run takes part in the cluster until ctx ends. It calls wake after each update. A leader hands
// over before it returns, so the ordering thread must still be reading updates.
func (n *Node) Run(ctx context.Context, wake func()) error {
	n.wake = wake
	var helpers sync.WaitGroup
	defer helpers.Wait()
	stop := sync.OnceFunc(func() {
		close(n.stopping)
		_ = n.listener.Close()
	})
	defer stop()
	helpers.Go(n.accept)
	if err := n.found(ctx); err != nil || ctx.Err() != nil {
		return err
	}
	transport, err := n.startRaft()
	if err != nil {
		return err
	}
	helpers.Go(n.reconcile)
	err = n.proposer.run(ctx)
	stop()
	return errors.Join(err, transport.Close(), n.raft.Load().Shutdown().Error())
}

func (n *Node) startRaft() (*raft.NetworkTransport, error) {
	logger := hclog.New(&hclog.LoggerOptions{Level: hclog.Error, DisableTime: true, Output: raftLog{n.config.Log}})
	settings := raft.DefaultConfig()
	settings.LocalID, settings.Logger, settings.ShutdownOnRemove = n.id, logger, false
	// The library notices a silent leader within three of its heartbeat timeouts.
	timeout := n.config.ElectionTimeout
	settings.HeartbeatTimeout, settings.LeaderLeaseTimeout, settings.ElectionTimeout = timeout*2/3, timeout*2/3, timeout
	settings.CommitTimeout, settings.MaxAppendEntries, settings.BatchApplyCh = 10*time.Millisecond, 8, true
	settings.TrailingLogs, settings.SnapshotThreshold, settings.SnapshotInterval = keptEntries, keptEntries, time.Second

	snapshots, err := raft.NewFileSnapshotStoreWithLogger(filepath.Join(string(n.config.Dir), StateDir), 1, logger)
	if err != nil {
		return nil, err
	}
	cached, err := raft.NewLogCache(64, n.store)
	if err != nil {
		return nil, err
	}
	transport := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: streams{n}, MaxPool: 3, MaxRPCsInFlight: 16, Timeout: callTimeout, Logger: logger,
	})
	started, err := raft.NewRaft(settings, n.machine, cached, n.store, snapshots, transport)
	if err != nil {
		return nil, errors.Join(err, transport.Close())
	}
	n.raft.Store(started)
	return transport, nil
}

// HasLeader reports whether this replica knows of a leader. Any goroutine may call it.
func (n *Node) HasLeader() bool { return n.leader.Load() }

// Close frees the replica's files. Run must have returned.
func (n *Node) Close() (err error) {
	if n.listener != nil {
		_ = n.listener.Close() // Run may have closed it
	}
	if n.proposer.waiter != nil {
		err = n.proposer.waiter.Close()
	}
	if n.machine != nil && n.machine.journal != nil {
		err = errors.Join(err, n.machine.journal.Close())
	}
	if n.store != nil {
		err = errors.Join(err, n.store.Close())
	}
	return err
}

// pause sleeps, and reports whether the replica is still running.
func (n *Node) pause(duration time.Duration) bool {
	select {
	case <-n.stopping:
		return false
	case <-time.After(duration):
		return true
	}
}

func (n *Node) publish(update Update) {
	n.updating.Lock()
	defer n.updating.Unlock()
	slot := n.Updates.Reserve()
	for ; slot == nil; slot = n.Updates.Reserve() {
		if !n.pause(time.Millisecond) {
			return
		}
	}
	*slot = update
	n.Updates.Publish()
	n.wake()
}

// raftLog passes the library's errors on.
type raftLog struct{ log *slog.Logger }

func (r raftLog) Write(line []byte) (int, error) {
	r.log.Warn("raft", "detail", string(line[:len(line)-1]))
	return len(line), nil
}
