package core

import "slices"

// lateness is what a client needs to tell which events, its own or another's, are late.
type lateness struct {
	// While the client is live, its timestamps up to lateUpTo are late. That is horizon, a
	// corrected time, on the client's own clock, where no later model can move it forward.
	lateUpTo, horizon int64
	absentSince       uint64 // batches after this many may have gone without waiting for the client

	releasedUpTo int64  // the greatest corrected time among its released events
	releasedIn   uint64 // the count of batches when the last of them went
}

// Late reports whether Push would flag an event: whether some event that was released while the
// client was not live, or by a floor, does not beat it. Without a floor, a new model never makes
// a live client's event late.
func (s *Sequencer) Late(client int, timestamp int64) bool {
	c := &s.clients[client]
	return c.row != 0 && s.late(c, timestamp)
}

func (s *Sequencer) late(c *client, timestamp int64) bool {
	if c.hasOnTime() {
		return false // an earlier event has been holding the place
	}
	corrected := c.clock.corrected(timestamp)
	switch {
	case corrected <= s.suspect && s.overtaken(c, corrected):
		return true
	case c.live:
		return timestamp <= c.lateUpTo
	}
	return corrected-s.model.slack <= s.latest && corrected <= s.horizon(c)
}

// horizon returns the greatest corrected time at which an event of c is late, or never.
// Of each client only the last released event matters: the earlier ones beat more.
func (s *Sequencer) horizon(c *client) int64 {
	horizon := int64(never)
	for i := range s.clients {
		if other := &s.clients[i]; other != c && other.releasedIn > c.absentSince {
			horizon = max(horizon, other.releasedUpTo+s.model.edges.at(other.row, c.row))
		}
	}
	return horizon
}

// fixLateness settles which events of a newly live client are late.
func (s *Sequencer) fixLateness(c *client) {
	c.lateUpTo, c.horizon = never, s.horizon(c)
	if c.horizon != never && !c.hasOnTime() {
		c.lateUpTo = maxTime
		c.narrowLateness()
	}
}

func (c *client) narrowLateness() {
	if c.live && c.row != 0 && c.lateUpTo != never {
		c.lateUpTo = min(c.lateUpTo, c.clock.lastTimestampUpTo(c.horizon))
		c.advance(c.watermark)
	}
}

// markLate moves the event just pushed to the client's late events.
func (s *Sequencer) markLate(client int32) {
	c := &s.clients[client]
	if !c.hasLate() {
		s.lateClients = append(s.lateClients, client)
	}
	c.open++
	c.next++
}

// releaseLate appends late events while they fit.
func (s *Sequencer) releaseLate(dst []Ranked) []Ranked {
	for done, client := range s.lateClients {
		for c := &s.clients[client]; c.hasLate(); c.pop() {
			if len(dst) == cap(dst) {
				s.lateClients = slices.Delete(s.lateClients, 0, done)
				return dst
			}
			timestamp := c.at(c.read).timestamp
			dst = append(dst, Ranked{Client: client, Timestamp: timestamp, Corrected: c.clock.corrected(timestamp), Late: true})
			s.finishBatch(dst[len(dst)-1:], false)
		}
	}
	s.lateClients = s.lateClients[:0]
	return dst
}
