package cluster

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// An entry of the Raft log is its kind and then: for a position, its JSON; for groups, the term
// of the reign that made them (8), and each group after its size (4).
const (
	entryPosition = 1
	entryGroups   = 2
	groupsHeader  = 9
)

// position is a snapshot, and also a cluster's first entry.
type position struct {
	Version     int    `json:"version"`
	Serial      uint64 `json:"serial"`
	SegmentSize int64  `json:"segment_size"` // the same everywhere, so that the journals are too
}

// machine applies the Raft log to the journal. Raft calls it from one goroutine.
type machine struct {
	node    *Node
	base    position
	failure atomic.Pointer[error] // final

	// keeping is held for the journal's slow work, and while it is being replaced.
	keeping sync.Mutex
	journal *journal.Journal

	ends    sync.Mutex
	end     journal.Place // of the last whole group
	serial  atomic.Uint64
	written atomic.Uint64
	kept    atomic.Int64
	full    atomic.Bool
}

var errStopping = errors.New("the replica is stopping")

func (m *machine) open() error {
	config := m.node.config
	opened, recovery, err := journal.Open(config.Dir, config.Journal)
	if err != nil {
		return err
	}
	m.journal = opened
	if cut := recovery.Cut; cut != nil {
		config.Log.Warn("cut the journal's torn tail", "file", cut.Path, "offset", cut.Offset, "bytes", recovery.CutBytes)
	}
	if recovery.Doubt != "" {
		// Whatever is missing is in the Raft log or in another replica's journal.
		if err := opened.Reassure(); err != nil {
			return err
		}
	}
	m.noteEnd()
	return nil
}

func (m *machine) noteEnd() {
	m.ends.Lock()
	defer m.ends.Unlock()
	m.end = m.journal.End()
	m.serial.Store(m.journal.Ledger.Groups)
}

func (m *machine) fail(err error) {
	if err != nil {
		m.failure.CompareAndSwap(nil, &err)
	}
}

// Apply implements raft.FSM.
func (m *machine) Apply(entry *raft.Log) any {
	switch data := entry.Data; {
	case m.failure.Load() != nil:
	case len(data) > 0 && data[0] == entryPosition:
		m.fail(m.aim(bytes.NewReader(data[1:])))
	case len(data) < groupsHeader || data[0] != entryGroups:
		m.fail(fmt.Errorf("entry %d of the Raft log is of a kind that this version does not know; upgrade this replica", entry.Index))
	case binary.BigEndian.Uint64(data[1:]) == entry.Term:
		// Otherwise its maker lost the lead and won it back between making it and proposing it.
		m.fail(m.applyGroups(data[groupsHeader:]))
	}
	m.node.proposer.waiter.Wake()
	return nil
}

func (m *machine) applyGroups(data []byte) error {
	if err := m.catchUp(m.base.Serial); err != nil {
		return err
	}
	var group ledger.Group
	for len(data) > 0 {
		if len(data) < 4 || int(binary.BigEndian.Uint32(data)) > len(data)-4 {
			return ledger.ErrGroup
		}
		encoded := data[4:][:binary.BigEndian.Uint32(data)]
		data = data[4+len(encoded):]
		if err := group.Parse(encoded); err != nil {
			return err
		}
		if err := m.catchUp(group.Serial - 1); err != nil {
			return err
		}
		if group.Serial <= m.serial.Load() {
			continue // applied before a restart, or copied from another replica
		}
		if err := m.append(&group); err != nil {
			return err
		}
		m.node.publish(Update{Group: encoded})
	}
	return nil
}

func (m *machine) append(group *ledger.Group) error {
	m.journal.SetSegmentSize(m.base.SegmentSize)
	err := m.journal.Append(group)
	for ; journal.Full(err); err = m.journal.Append(group) {
		if m.full.Store(true); !m.node.pause(20 * time.Millisecond) {
			return errStopping
		}
	}
	m.full.Store(false)
	m.written.Add(uint64(group.Size()))
	m.noteEnd()
	return err
}

// aim notes a position that the journal must reach before the next entry is applied.
func (m *machine) aim(encoded io.Reader) error {
	if err := json.NewDecoder(encoded).Decode(&m.base); err != nil || m.base.Version != 1 {
		return errors.New("the cluster's snapshot is of a version that this one cannot read; upgrade this replica")
	}
	return nil
}

// Restore implements raft.FSM. The copying that it may call for waits for the next entry: Raft
// would otherwise stand still for it, and at start-up no peer may be there to copy from yet.
func (m *machine) Restore(snapshot io.ReadCloser) error {
	return errors.Join(m.aim(snapshot), snapshot.Close())
}

// Snapshot implements raft.FSM.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	if failure := m.failure.Load(); failure != nil {
		return nil, *failure
	}
	return snapshot{m, position{Version: 1, Serial: max(m.serial.Load(), m.base.Serial), SegmentSize: m.base.SegmentSize}}, nil
}

type snapshot struct {
	machine *machine
	position
}

// Persist syncs the journal first, because Raft will drop the entries that could rebuild it.
func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := s.machine.keep((*journal.Journal).Sync); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	if err := json.NewEncoder(sink).Encode(s.position); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}

func (m *machine) keep(work func(*journal.Journal) error) error {
	m.keeping.Lock()
	defer m.keeping.Unlock()
	if m.journal == nil {
		return errStopping
	}
	defer func() { m.kept.Store(m.journal.Kept()) }()
	return work(m.journal)
}

// Maintain does the journal's slow work. Call it about once a second.
func (n *Node) Maintain() error { return n.machine.keep((*journal.Journal).Maintain) }

// Written returns the bytes of groups journaled since Open.
func (n *Node) Written() uint64 { return n.machine.written.Load() }

// Kept returns the journal's size at the last Maintain.
func (n *Node) Kept() int64 { return n.machine.kept.Load() }

// Full reports whether the journal waits for room on its disk.
func (n *Node) Full() bool { return n.machine.full.Load() }
