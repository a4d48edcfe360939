// Package commit takes an engine's groups through a store to the feed, in the one order that
// keeps the promise: stored, then published, then acknowledged. It has no I/O of its own, so a
// single server, a replica and the simulation all run this code.
package commit

import (
	"errors"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/ledger"
)

// updatesPerStep bounds how long datagrams wait while a replica catches up.
const updatesPerStep = 64

// endRepeats is how often the end of a session is sent, all before the next session's first packet.
const endRepeats = 3

// Feed is where a leader's groups go.
type Feed interface {
	Publish(group *ledger.Group, now int64)
	// Resume says where the feed stands, for its heartbeats. The zero session silences them.
	Resume(session mold.Session, next uint64)
	EndSession()
}

// Committer is for the ordering thread.
type Committer struct {
	Engine  *engine.Engine
	Store   store.Store
	Feed    Feed
	History *feed.History
	// Serve has re-requests answered for a session, from History. The zero session stops that.
	Serve func(mold.Session)
	// NoFirstSession, if set, is the error with which to refuse to lead an empty history.
	NoFirstSession error

	leadership store.Leadership
	served     mold.Session
	version    uint8  // of the last group proposed
	checksum   uint32 // after it
}

// Start takes up what the store holds. A single server leads when it returns.
func (c *Committer) Start(now int64) error {
	committed := c.Store.Ledger()
	c.switchSession(committed.Session, committed.Next)
	_, err := c.Step(now)
	return err
}

// Step proposes the engine's output, and acts on what the store has committed. It reports whether
// there is more to do at once. Any error is final.
func (c *Committer) Step(now int64) (more bool, err error) {
	if group := c.Engine.Output(); c.leadership.Leading() && !group.Empty() {
		taken, err := c.propose(group, now)
		if err != nil {
			return false, err
		}
		if taken {
			more = c.Engine.Full() // so it may have stopped short
			c.Engine.NextGroup()
		}
	}
	updates := 0
	for ; updates < updatesPerStep; updates++ {
		update, err := c.Store.Next()
		if err == nil && update == nil {
			break
		}
		if err == nil {
			err = c.take(update, now)
		}
		if err != nil {
			return false, err
		}
	}
	problem := c.Store.Problem()
	if errors.Is(problem, store.ErrUntrusted) {
		c.Serve(mold.Session{})
	}
	c.Engine.SetPaused(problem != nil && (c.leadership.Leading() || errors.Is(problem, store.ErrNoLeader)))
	if updates > 0 {
		c.Engine.Committed(now)
	}
	c.Engine.Upgrade(c.Store.Format())
	return more || updates == updatesPerStep, nil
}

// propose seals a group with the history's checksum, in the formats that have one.
func (c *Committer) propose(group *ledger.Group, now int64) (taken bool, err error) {
	group.Time = now
	if c.version = max(c.version, group.Version()); c.version < 2 {
		return c.Store.Propose(c.leadership, group)
	}
	after := group.Seal(c.checksum)
	if taken, err = c.Store.Propose(c.leadership, group); taken {
		c.checksum = after
	} else {
		group.Unseal()
	}
	return taken, err
}

func (c *Committer) take(update *store.Update, now int64) error {
	switch group := update.Group; {
	case update.Leadership != nil:
		return c.changeLeadership(*update.Leadership, now)
	case update.Replaced:
		c.switchSession(c.Store.Ledger().Session, c.Store.Ledger().Next)
	default:
		if group.Session != c.served {
			c.switchSession(group.Session, group.First)
		}
		c.History.Append(group.First, group.Count, group.Blocks)
		if c.leadership.Leading() {
			c.publish(group, now)
		}
	}
	return nil
}

func (c *Committer) publish(group *ledger.Group, now int64) {
	if c.Feed.Publish(group, now); c.Store.Ledger().Ended {
		for range endRepeats {
			c.Feed.EndSession()
		}
	}
}

// changeLeadership goes on in the stored session, unless there is none or it was ended.
func (c *Committer) changeLeadership(leadership store.Leadership, now int64) error {
	c.leadership = leadership
	c.Feed.Resume(mold.Session{}, 0)
	if err := c.Engine.Follow(); err != nil || !leadership.Leading() {
		return err
	}
	committed := c.Store.Ledger()
	c.version, c.checksum = committed.Version(), committed.Checksum
	session := committed.Session
	if session == (mold.Session{}) && c.NoFirstSession != nil {
		return c.NoFirstSession
	}
	if session == (mold.Session{}) || committed.Ended {
		session = mold.NewSession(now, session)
	} else {
		c.Feed.Resume(session, committed.Next)
	}
	c.Engine.Lead(leadership.Term, session, c.Store.Format(), now)
	return nil
}

// switchSession empties the history, which is not served meanwhile.
func (c *Committer) switchSession(session mold.Session, next uint64) {
	c.served, next = session, max(next, 1)
	c.Serve(mold.Session{})
	c.History.Reset(next)
	c.Serve(session)
	if c.leadership.Leading() {
		c.Feed.Resume(session, next)
	}
}
