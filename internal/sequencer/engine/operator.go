package engine

import (
	"errors"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

// Reasons why a suspension cannot be made now.
var (
	ErrFollowing = errors.New("this replica does not lead; run the command on the leader, which 'tommy cluster status' names")
	ErrNoRoom    = errors.New("the sequencer cannot commit at present; see its log, and try again")
)

// Suspend has a client's events rejected from now on, or taken again. It returns the serial of
// the group that announces the change, after whose commit it survives a restart.
func (e *Engine) Suspend(id uint16, suspended bool, now int64) (group uint64, err error) {
	c := e.clients[id]
	switch {
	case e.following:
		return 0, ErrFollowing
	case !e.hasRoom() || e.paused || e.draining:
		return 0, ErrNoRoom
	case c.suspended == suspended && e.group.Empty():
		return e.group.Serial - 1, nil
	case c.suspended == suspended:
		return e.group.Serial, nil
	}
	change := feed.Resumed
	if c.suspended = suspended; suspended {
		change = feed.Suspended
	}
	e.setMember(c, change, feed.ReasonOperator, now)
	e.stopAwaiting(c)
	e.attend(c)
	return e.group.Serial, nil
}

// Remove ends a client's session and admits it no more. Its queued events are still released.
func (e *Engine) Remove(id uint16) {
	c := e.clients[id]
	if c == nil || !c.admitted {
		return
	}
	c.admitted = false
	if c.phase == closed {
		return
	}
	// Its datagrams get no further answer, so it cannot ask again if this is lost.
	for range 3 {
		e.send(c.addr, c.key, wire.AppendClosed(e.datagram, c.id, c.session, wire.ClosedRemoved))
	}
	e.closeSession(c)
	c.leaving = feed.ReasonOperator
}
