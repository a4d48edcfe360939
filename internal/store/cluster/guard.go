package cluster

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"github.com/hashicorp/raft-wal/types"

	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/journal"
)

const (
	// The watchdog counts its own ticks, so time in which the whole process stood still does not count.
	watchTick = 100 * time.Millisecond
	hungTicks = 30
	roomPause = 500 * time.Millisecond
)

var (
	errLogFull = fmt.Errorf("the Raft log cannot be written: %w", store.ErrFull)
	errStalled = errors.New("the replica takes no part while its disk is full or hung")
	errHung    = fmt.Errorf("%w for %v; check the device", store.ErrHung, hungTicks*watchTick)
)

// guard stands between the Raft library and the disk, and never hands it an error. The library
// would log some and go on with a wrong idea of its log, and panic at others.
//
// A write that finds no room waits for it, so that Raft sees only a slow disk. Meanwhile, and while
// a call hangs, the replica is stalled: its connections carry nothing, and the others go on without
// it. Any other error stops the replica, and ends the library's goroutine that met it.
type guard struct {
	node    *Node
	stalled atomic.Bool
	halted  chan struct{} // closed once no call will return any more
	halt    func()

	snapshots    raft.SnapshotStore
	snapshotting sync.Mutex

	mu      sync.Mutex
	ticks   uint64
	running map[uint64]int // how many calls began at each tick
	waiting int            // writes that have found no room
	trouble error
}

func newGuard(n *Node) *guard {
	g := &guard{node: n, halted: make(chan struct{}), running: map[uint64]int{}}
	g.halt = sync.OnceFunc(func() { close(g.halted) })
	return g
}

// watchdog runs until the replica stops. A replica that has halted, or is asked to stop while it is
// stalled, cannot hand over, so Raft is shut down at once to free those who wait for it.
func (g *guard) watchdog(ctx context.Context) {
	defer g.halt()
	for g.node.sleep(watchTick) == nil {
		if g.tick(); ctx.Err() != nil && g.stalled.Load() {
			g.halt()
		}
		if r := g.node.raft.Load(); r != nil && g.hasHalted() {
			g.node.shutdown()
		}
	}
}

func (g *guard) tick() {
	g.mu.Lock()
	g.ticks++
	var trouble error
	if g.waiting > 0 {
		trouble = errLogFull
	}
	for began := range g.running {
		if g.ticks-began > hungTicks {
			trouble = errHung
		}
	}
	changed := !errors.Is(trouble, g.trouble) && !g.hasHalted()
	if changed {
		g.trouble = trouble
		g.stalled.Store(trouble != nil)
		g.node.SetTrouble(trouble)
	}
	g.mu.Unlock()
	if changed && trouble != nil {
		g.node.config.Log.Error("taking no part in the cluster for now", "because", trouble)
	} else if changed {
		g.node.config.Log.Info("the disk takes writes again; rejoining the cluster")
	}
}

// watch makes a call to the disk under the watchdog's eye.
func (g *guard) watch(call func() error) error {
	g.mu.Lock()
	began := g.ticks
	g.running[began]++
	g.mu.Unlock()
	defer func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.running[began]--; g.running[began] == 0 {
			delete(g.running, began)
		}
	}()
	return call()
}

func (g *guard) hasHalted() bool {
	select {
	case <-g.halted:
		return true
	default:
		return false
	}
}

// do returns only once a call has worked, or with raft.ErrLogNotFound.
func (g *guard) do(call func() error) error {
	for attempt := 0; !g.hasHalted(); attempt++ {
		err := g.watch(call)
		if err == nil || errors.Is(err, raft.ErrLogNotFound) {
			return err
		}
		if !journal.Full(err) {
			g.fail(err)
			break
		}
		if attempt == 0 {
			g.countWaiting(1)
			defer g.countWaiting(-1)
		}
		select {
		case <-g.halted:
		case <-time.After(roomPause):
		}
	}
	runtime.Goexit() // the library's deferred calls answer its callers, and let Shutdown finish
	return nil
}

func (g *guard) countWaiting(change int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.waiting += change
}

func (g *guard) fail(err error) {
	err = logFailure(g.node.config.Dir, err)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stalled.Store(true)
	g.node.SetTrouble(err)
	g.node.machine.failure.CompareAndSwap(nil, &err)
	g.halt()
}

// run makes a call into the library that uses the disk, on a goroutine that the guard may end.
func (g *guard) run(call func() error) error {
	err, ended := errStopping, make(chan struct{})
	go func() {
		defer close(ended)
		err = call()
	}()
	<-ended
	if errors.Is(err, errStopping) {
		return cmp.Or(g.node.machine.failed(), err)
	}
	return err
}

// await returns a future's error. The library never answers some futures once it has halted.
func (g *guard) await(future raft.Future) error {
	answered := make(chan error, 1)
	go func() { answered <- future.Error() }()
	select {
	case err := <-answered:
		return err
	case <-g.halted:
		return errStopping
	}
}

func fetch[T any](g *guard, call func() (T, error)) (value T, err error) {
	err = g.do(func() (err error) { value, err = call(); return err })
	return value, err
}

func (g *guard) IsMonotonic() bool { return true }

func (g *guard) FirstIndex() (uint64, error) { return fetch(g, g.node.store.FirstIndex) }

func (g *guard) LastIndex() (uint64, error) { return fetch(g, g.node.store.LastIndex) }

func (g *guard) GetLog(index uint64, entry *raft.Log) error {
	return g.do(func() error { return g.node.store.GetLog(index, entry) })
}

func (g *guard) StoreLog(entry *raft.Log) error { return g.StoreLogs([]*raft.Log{entry}) }

func (g *guard) StoreLogs(entries []*raft.Log) error {
	return g.do(func() error { return g.node.store.StoreLogs(entries) })
}

func (g *guard) DeleteRange(first, last uint64) error {
	return g.do(func() error { return g.node.store.DeleteRange(first, last) })
}

func (g *guard) Set(key, value []byte) error {
	return g.do(func() error { return g.node.store.Set(key, value) })
}

func (g *guard) SetUint64(key []byte, value uint64) error {
	return g.do(func() error { return g.node.store.SetUint64(key, value) })
}

func (g *guard) Get(key []byte) ([]byte, error) {
	return fetch(g, func() ([]byte, error) { return g.node.store.Get(key) })
}

func (g *guard) GetUint64(key []byte) (uint64, error) {
	return fetch(g, func() (uint64, error) { return g.node.store.GetUint64(key) })
}

// List finds the snapshot that the log was cut back to. The library skips one that it cannot read.
func (g *guard) List() ([]*raft.SnapshotMeta, error) {
	return fetch(g, func() ([]*raft.SnapshotMeta, error) {
		first, err := g.node.store.FirstIndex()
		if err != nil {
			return nil, err
		}
		listed, err := g.snapshots.List()
		if err == nil && first > 1 && len(listed) == 0 && g.node.raft.Load() == nil { // later, one may be in the act of replacing another
			err = fmt.Errorf("%w: it begins at entry %d, and has no snapshot", types.ErrCorrupt, first)
		}
		return listed, err
	})
}

func (g *guard) Open(id string) (meta *raft.SnapshotMeta, state io.ReadCloser, err error) {
	_ = g.do(func() error { // it has no error to return
		meta, state, err = g.snapshots.Open(id)
		if err == nil || errors.Is(err, fs.ErrNotExist) { // a newer one has replaced it, and Raft asks again
			return nil
		}
		if _, ofTheDisk := errors.AsType[*fs.PathError](err); ofTheDisk {
			return err
		}
		return fmt.Errorf("%w: snapshot %s: %w", types.ErrCorrupt, id, err)
	})
	return meta, state, err
}

// Create holds a snapshot, which is one line, until it is closed. So it can be written in one call.
func (g *guard) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, transport raft.Transport) (raft.SnapshotSink, error) {
	return &heldSnapshot{guard: g, create: func() (raft.SnapshotSink, error) {
		return g.snapshots.Create(version, index, term, members, membersIndex, transport)
	}}, nil
}

type heldSnapshot struct {
	bytes.Buffer
	guard  *guard
	create func() (raft.SnapshotSink, error)
	id     string
	closed bool
}

func (s *heldSnapshot) ID() string { return s.id }

func (s *heldSnapshot) Cancel() error {
	s.closed = true
	return nil
}

func (s *heldSnapshot) Close() error {
	if s.closed {
		return nil
	}
	s.closed = true
	return s.guard.do(s.write)
}

func (s *heldSnapshot) write() error {
	s.guard.snapshotting.Lock()
	defer s.guard.snapshotting.Unlock()
	// The library leaves the folder of a snapshot that it failed to write.
	unfinished, _ := filepath.Glob(filepath.Join(s.guard.node.config.Dir.Path(StateDir), "snapshots", "*.tmp"))
	for _, path := range unfinished {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	sink, err := s.create()
	if err != nil {
		return err
	}
	s.id = sink.ID()
	if _, err := sink.Write(s.Bytes()); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}
