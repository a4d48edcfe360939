// Package replica is the Store of a sequencer that runs on several hosts.
//
// Raft orders the groups, and the journal is its state machine. So a snapshot is only a position
// in the journal, and a replica that is far behind copies segments from another.
//
// A Replica has no network, clock or goroutine, and never waits. Package cluster runs it with
// the Raft library, and the simulation with a model of it. It has three callers:
//
//	the ordering thread   Propose and Next, as for any Store
//	the proposer          Step, which gives the groups to Raft, and begins and ends leaderships
//	the applier           Apply, with each entry that Raft has committed
package replica

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

const updateSlots = 4096

// Config describes one replica.
type Config struct {
	Disk    journal.Disk // locked by the caller
	Journal journal.Config
	Log     *slog.Logger
	// These tell the ordering thread and the proposer that there is work.
	WakeOrdering, WakeProposer func()
}

// Replica implements store.Store.
type Replica struct {
	Applier
	Proposer

	format  atomic.Uint32
	updates *updates
	ledger  *ledger.Ledger // the ordering thread's, which may be behind the journal's
	group   ledger.Group
	update  store.Update
}

func newReplica(config Config) *Replica {
	r := &Replica{updates: &updates{ring: dataplane.NewRing[update](updateSlots), wake: config.WakeOrdering}}
	r.Applier.config, r.Applier.updates = config, r.updates
	r.Proposer.open(config, &r.Applier, r.updates)
	return r
}

// Open recovers the replica's journal. It fails with ErrUntrusted if that is damaged.
func Open(config Config) (*Replica, error) {
	r := newReplica(config)
	if err := r.Applier.open(); err != nil {
		return nil, r.distrustIfAtFault(err)
	}
	r.ledger = new(*r.journal.Ledger)
	return r, nil
}

// Ledger implements store.Store.
func (r *Replica) Ledger() *ledger.Ledger { return r.ledger }

// Next implements store.Store.
func (r *Replica) Next() (*store.Update, error) {
	slot := r.updates.ring.Next()
	if slot == nil {
		return nil, nil
	}
	next := *slot
	*slot = update{} // so that the ring keeps no entry alive
	r.updates.ring.Release()
	r.update = store.Update{Leadership: next.leadership, Replaced: next.ledger != nil}
	if next.ledger != nil {
		*r.ledger = *next.ledger
	}
	if next.group == nil {
		return &r.update, nil
	}
	err := r.group.Parse(next.group)
	if r.update.Group = &r.group; err == nil {
		err = r.ledger.Apply(&r.group)
	}
	if err != nil {
		return nil, fmt.Errorf("a committed group does not apply, which is a bug: %w", err)
	}
	return &r.update, nil
}

// SetFormat says which format of groups every replica reads. Any goroutine may call it.
func (r *Replica) SetFormat(format uint8) { r.format.Store(uint32(format)) }

// Format implements store.Store.
func (r *Replica) Format() uint8 { return uint8(r.format.Load()) }

// Problem implements store.Store.
func (r *Replica) Problem() error {
	if unfit := r.unfit(); unfit != nil {
		return unfit
	}
	if !r.hasLeader.Load() {
		return store.ErrNoLeader
	}
	return nil
}

// update is a store.Update on its way to the ordering thread.
type update struct {
	group      []byte
	ledger     *ledger.Ledger
	leadership *store.Leadership
}

// updates has two producers, the applier and the proposer.
type updates struct {
	producing sync.Mutex
	ring      *dataplane.Ring[update]
	wake      func()
}

// hasRoom promises room for one update, even if the other producer adds one first.
func (u *updates) hasRoom() bool { return u.ring.Len() < updateSlots-1 }

func (u *updates) publish(next update) {
	u.producing.Lock()
	defer u.producing.Unlock()
	*u.ring.Reserve() = next
	u.ring.Publish()
	u.wake()
}
