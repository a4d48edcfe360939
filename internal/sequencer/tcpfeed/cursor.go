package tcpfeed

import (
	"fmt"
	"math"
	"sync/atomic"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
	"example.com/tommy/internal/sequencer/rerequest"
)

// chunkSize is the most bytes of messages that one write carries.
const chunkSize = 256 << 10

// ending is why a connection is over, or would be if things stayed as they are.
type ending struct{ outcome, detail string }

// passing reports whether a short wait may mend it: a replica may lag, or be between sessions.
func (e *ending) passing() bool {
	return e.outcome == soup.CauseUnavailable || e.outcome == soup.CauseAhead
}

// cursor is a reader's place in the feed.
type cursor struct {
	server  *Server
	session mold.Session // zero until the current one is known
	next    atomic.Uint64
	blocks  []byte

	archive rerequest.Finished
	version uint64 // of the position at which archive was opened
}

// fetch puts the messages from next on in blocks, and returns how many. It does not advance. With
// neither messages nor an ending, the reader has all that there is so far.
func (c *cursor) fetch() (int, *ending) {
	for {
		at := c.server.head.load()
		if at.version != c.version {
			c.closeArchive() // a rebuild may have replaced its files
			c.version = at.version
		}
		session, next := c.session, c.next.Load()
		count, end := c.fetchAt(at)
		// The History and the journal may have changed under the read, and then none of it counts.
		if c.server.head.version.Load() == at.version {
			return count, end
		}
		if session == (mold.Session{}) || next == 0 { // only before the login is accepted
			c.session = session
			c.next.Store(next)
		}
	}
}

func (c *cursor) fetchAt(at position) (int, *ending) {
	switch {
	case at.session == mold.Session{}:
		return 0, &ending{soup.CauseUnavailable, "this server has no history that it can trust yet; try another"}
	case c.session.After(at.session):
		return 0, &ending{soup.CauseUnavailable, fmt.Sprintf("this server has only reached session %s", at.session)}
	case c.session == mold.Session{} && at.ended == at.session:
		// A reader that comes straight back for the next session must not get this one again.
		return 0, &ending{soup.CauseUnavailable, fmt.Sprintf("session %s has ended, and the next has not begun", at.session)}
	case c.session == mold.Session{}:
		c.session = at.session
	}
	if c.session != at.session {
		return c.fetchEarlier(at)
	}
	history := c.server.config.History
	newest := history.Next()
	if c.next.Load() == 0 {
		c.next.Store(max(newest-1, 1))
	}
	switch next := c.next.Load(); {
	case next > newest:
		return 0, c.ahead(newest)
	case next == newest && at.ended == c.session:
		return 0, &ending{outcome: ended}
	case next == newest:
		return 0, nil
	}
	var count int
	if c.blocks, count = history.Read(c.blocks[:0], c.next.Load(), chunkSize, math.MaxInt); count > 0 {
		c.closeArchive()
		return count, nil
	}
	// The journal may be ahead of what has been published.
	if count, end := c.readArchive(int(min(newest-c.next.Load(), chunkSize))); count > 0 || end != nil {
		return count, end
	}
	return 0, c.gone()
}

// fetchEarlier reads a session that a later one has replaced.
func (c *cursor) fetchEarlier(at position) (int, *ending) {
	var end uint64
	if c.next.Load() > 0 {
		if count, failure := c.readArchive(chunkSize); count > 0 || failure != nil {
			return count, failure
		}
	}
	if at.ended == c.session {
		end = at.end
	} else if c.openArchive() {
		var err error
		c.server.disk <- struct{}{}
		end, err = c.archive.End()
		if <-c.server.disk; err != nil {
			return 0, &ending{archiveError, err.Error()}
		}
	}
	switch next := c.next.Load(); {
	case end == 0 && next > 0 && c.openArchive() && next < c.archive.Oldest() && c.archive.Oldest() != math.MaxUint64:
		return 0, c.gone()
	case end == 0:
		return 0, &ending{soup.CauseAbandoned, fmt.Sprintf("session %s has no such message and no end on record; the current session is %s", c.session, at.session)}
	case next == 0:
		c.next.Store(max(end-1, 1))
		return c.fetchEarlier(at)
	case next > end:
		return 0, c.ahead(end)
	case next < end:
		return 0, c.gone()
	}
	return 0, &ending{outcome: ended}
}

func (c *cursor) ahead(newest uint64) *ending {
	return &ending{soup.CauseAhead, fmt.Sprintf("session %s has only %d messages here", c.session, newest-1)}
}

func (c *cursor) gone() *ending {
	return &ending{soup.CauseGone, fmt.Sprintf("message %d of session %s is no longer kept", c.next.Load(), c.session)}
}

func (c *cursor) readArchive(maxCount int) (count int, _ *ending) {
	if !c.openArchive() {
		return 0, nil
	}
	c.server.disk <- struct{}{}
	defer func() { <-c.server.disk }()
	var err error
	if c.blocks, count, err = c.archive.Read(c.blocks[:0], c.next.Load(), chunkSize, maxCount); err != nil {
		return 0, &ending{archiveError, err.Error()}
	}
	return count, nil
}

// openArchive reports whether there is a journal.
func (c *cursor) openArchive() bool {
	if open := c.server.config.Archive; c.archive == nil && open != nil {
		c.archive = open(c.session)
	}
	return c.archive != nil
}

func (c *cursor) closeArchive() {
	if c.archive != nil {
		_ = c.archive.Close() // it was only read
		c.archive = nil
	}
}
