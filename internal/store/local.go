package store

import (
	"fmt"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// RetryPause is the time between two tries on a full disk.
const RetryPause = 20 * time.Millisecond

// Local is the Store of a single server. It leads from the start, and a group is stored by the
// time that Propose returns.
type Local struct {
	journal *journal.Journal // nil keeps nothing
	ledger  *ledger.Ledger
	stored  ledger.Group
	update  Update
	unread  bool
	retryAt int64
	full    atomic.Bool
}

// NewMemory returns a Local without a journal.
func NewMemory() *Local {
	return &Local{ledger: new(ledger.Ledger), update: Update{Leadership: &Leadership{Serial: 1}}, unread: true}
}

// NewLocal takes a journal that was just opened. If that may lack messages that were published,
// a new session is written at once, so that no later crash can bring the old one back.
func NewLocal(j *journal.Journal, recovery journal.Recovery, now int64) (*Local, error) {
	l := NewMemory()
	l.journal, l.ledger = j, j.Ledger
	if recovery.DataLoss == "" {
		return l, nil
	}
	first := ledger.Group{
		Serial: j.Ledger.Groups + 1, Time: now, Session: mold.NewSession(now, j.Ledger.Session), First: 1, Notes: ledger.AppendDataLoss(nil),
	}
	if j.Ledger.Version() >= 2 {
		first.Seal(j.Ledger.Checksum)
	}
	if err := j.Append(&first); err != nil {
		return nil, err
	}
	return l, j.ClearDataLoss()
}

// Ledger implements Store.
func (l *Local) Ledger() *ledger.Ledger { return l.ledger }

// Propose implements Store. The group's time is its clock.
func (l *Local) Propose(_ Leadership, group *ledger.Group) (taken bool, err error) {
	switch {
	case group.Time < l.retryAt:
		return false, nil
	case l.journal == nil:
		err = l.ledger.Apply(group)
	default:
		err = l.journal.Append(group)
	}
	if full := journal.Full(err); full != l.full.Load() {
		l.full.Store(full)
	}
	if l.full.Load() {
		l.retryAt = group.Time + int64(RetryPause)
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("cannot write the journal: %w; senders keep what was not acknowledged, so mend the disk and start again", err)
	}
	l.stored, l.update, l.unread = *group, Update{Group: &l.stored}, true
	return true, nil
}

// Next implements Store.
func (l *Local) Next() (*Update, error) {
	if !l.unread {
		return nil, nil
	}
	l.unread = false
	return &l.update, nil
}

// Problem implements Store.
func (l *Local) Problem() error {
	if l.full.Load() {
		return ErrFull
	}
	return nil
}

// Format implements Store.
func (*Local) Format() uint8 { return ledger.Version }

// Maintain implements Store.
func (l *Local) Maintain() error {
	if l.journal == nil {
		return nil
	}
	return l.journal.Maintain()
}

// Size implements Store.
func (l *Local) Size() (written uint64, kept int64) {
	if l.journal == nil {
		return 0, 0
	}
	return l.journal.Written(), l.journal.Kept()
}
