// Package commit takes an engine's groups through the journal to the feed, in the one order
// that keeps the promise: written, then published, then acknowledged. It has no I/O of its own,
// so the server and the simulation share it.
package commit

import (
	"fmt"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// retryPause is the time between two tries on a full disk.
const retryPause = int64(20 * time.Millisecond)

// Log stores a group and applies it to the ledger.
type Log interface {
	Append(*ledger.Group) error
}

// Memory is the Log of a sequencer without a journal.
type Memory struct{ Ledger *ledger.Ledger }

// Append implements Log.
func (m Memory) Append(group *ledger.Group) error { return m.Ledger.Apply(group) }

// Session returns the Mold session in which a recovered journal goes on. It is the old one
// unless that was ended, or may have published messages that the journal lacks. In that case
// the new one is written at once, so that no later crash can bring the old one back.
func Session(j *journal.Journal, recovery journal.Recovery, now int64) (mold.Session, error) {
	last := j.Ledger.Session
	if recovery.Doubt == "" && !j.Ledger.Ended && last != (mold.Session{}) {
		return last, nil
	}
	session := mold.NewSession(now, last)
	if recovery.Doubt == "" {
		return session, nil
	}
	first := ledger.Group{Serial: j.Ledger.Groups + 1, Time: now, Session: session, First: 1, Notes: ledger.AppendDoubt(nil)}
	if err := j.Append(&first); err != nil {
		return session, err
	}
	return session, j.Reassure()
}

// Committer is for the ordering thread.
type Committer struct {
	Engine  *engine.Engine
	Log     Log
	History *feed.History
	// Publish sends a committed group's messages on the feed.
	Publish func(group *ledger.Group, now int64)

	retryAt int64 // 0 unless the disk is full
}

// Commit commits the engine's output, if there is any. On a full disk it pauses the engine and
// tries again at a later call. Any error that it returns is final.
func (c *Committer) Commit(now int64) error {
	group := c.Engine.Output()
	if group.Empty() || now < c.retryAt {
		return nil
	}
	group.Time = now
	err := c.Log.Append(group)
	if err != nil && journal.Full(err) {
		c.retryAt = now + retryPause
		c.Engine.SetPaused(true)
		return nil
	}
	if err != nil {
		return fmt.Errorf("cannot write the journal: %w; senders keep what was not acknowledged, so mend the disk and start again", err)
	}
	c.retryAt = 0
	c.History.Append(group.First, group.Count, group.Blocks)
	c.Publish(group, now)
	c.Engine.SetPaused(false)
	c.Engine.NextGroup()
	c.Engine.Committed(now)
	return nil
}
