package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/replica"
)

var errStopping = errors.New("the replica is stopping")

// machine is the replica as the Raft library's state machine. It does the waiting and the
// copying that the replica asks for.
type machine struct {
	*Node
	failure  atomic.Pointer[error] // final
	applying sync.Mutex            // the library and followSnapshots take turns as the applier
}

func (m *machine) failed() error {
	if failure := m.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Apply implements raft.FSM.
func (m *machine) Apply(entry *raft.Log) any {
	m.applying.Lock()
	defer m.applying.Unlock()
	for m.failed() == nil {
		var behind replica.Behind
		err := m.guard.watch(func() error { return m.Replica.Apply(entry.Term, entry.Data) })
		switch {
		case err == nil:
			return nil
		case errors.Is(err, replica.ErrWait):
			err = m.sleep(store.RetryPause)
		case errors.As(err, &behind):
			err = m.catchUp(uint64(behind))
		}
		if err != nil {
			m.failure.Store(&err)
		}
	}
	return m.failed()
}

// followSnapshots copies the journal behind a snapshot even if no entry follows it.
func (m *machine) followSnapshots() {
	for m.sleep(500*time.Millisecond) == nil && m.failed() == nil {
		m.applying.Lock()
		if serial, behind := m.Lacks(); behind {
			if err := m.catchUp(serial); err != nil {
				m.failure.Store(&err)
			}
		}
		m.applying.Unlock()
	}
}

// catchUp copies other replicas' segments, and pauses if that gets nowhere.
func (m *machine) catchUp(serial uint64) error {
	before := m.Serial()
	m.config.Log.Info("copying the journal from another replica", "have_group", before, "need_group", serial)
	failure, fatal := m.CatchUp(serial, m.peers())
	if fatal != nil || m.Serial() > before {
		return fatal
	}
	m.config.Log.Warn("cannot copy the journal yet", "error", failure)
	return m.sleep(500 * time.Millisecond)
}

// peers returns the other members, as sources of segments.
func (n *Node) peers() (peers []replica.Peer) {
	for _, member := range n.members() {
		if member.Replica == n.config.Replica {
			continue
		}
		peers = append(peers, func(from, serial uint64) ([]replica.Segment, io.ReadCloser, error) {
			conn, answer, err := call(n.config.TLS, member.Replica, member.Address, request{Op: "journal", Segment: from, Serial: serial}, callTimeout)
			if err != nil {
				return nil, nil, fmt.Errorf("replica %d: %w", member.Replica, err)
			}
			return answer.Segments, transfer{conn, n}, nil
		})
	}
	return peers
}

// RepairSegment replaces a damaged segment by another replica's copy.
func (n *Node) RepairSegment(index uint64) error { return n.Repair(index, n.peers()) }

// transfer is a connection that lasts for as long as it makes progress and the replica runs.
type transfer struct {
	conn net.Conn
	node *Node
}

func (t transfer) Read(into []byte) (int, error) { return t.move(t.conn.Read, into) }

func (t transfer) Write(data []byte) (int, error) { return t.move(t.conn.Write, data) }

func (t transfer) Close() error { return t.conn.Close() }

func (t transfer) move(move func([]byte) (int, error), data []byte) (int, error) {
	if err := errors.Join(t.node.sleep(0), t.conn.SetDeadline(time.Now().Add(5*callTimeout))); err != nil {
		return 0, err
	}
	return move(data)
}

// Restore implements raft.FSM.
func (m *machine) Restore(snapshot io.ReadCloser) error {
	encoded, err := io.ReadAll(snapshot)
	if err := errors.Join(err, snapshot.Close()); err != nil {
		return err
	}
	m.applying.Lock()
	defer m.applying.Unlock()
	return m.Replica.Restore(encoded)
}

// Snapshot implements raft.FSM.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	m.applying.Lock()
	defer m.applying.Unlock()
	return snapshot{m.Replica, m.Replica.Snapshot()}, m.failed()
}

type snapshot struct {
	replica  *replica.Replica
	position replica.Position
}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	err := s.replica.Sync()
	if err == nil {
		err = json.NewEncoder(sink).Encode(s.position)
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
