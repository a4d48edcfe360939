package audit

import (
	"slices"
	"time"

	"example.com/tommy/client"
	steady "example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

// readingLife is how long a reading of the time daemon counts. One is due each second.
const readingLife = int64(3 * time.Second)

// utcTracker bounds UTC minus each client's corrected times, as the sum of two intervals: the
// sequencer's clock minus the corrected time, and UTC minus the sequencer's clock. It works in
// spans from one reading of the time daemon to the next, and gives a whole span its worst.
type utcTracker struct {
	history *history
	report  *UTCReport

	started    bool
	run        int
	began, now int64      // the open span
	reading    steady.UTC // the one that began it
	clients    [wire.MaxClient + 1]utcClient
}

// utcClient is a client's clock in force, and what it has come to in the open span.
type utcClient struct {
	live  bool
	since int64 // while it is live, the span covers it up to here
	bound steady.Bound
	// The correction in a corrected time lies between these.
	leastCentre, mostCentre int64

	span utcSpan
}

// utcSpan holds the sequencer's clock minus a client's corrected times, for a time.
type utcSpan struct {
	used, unknown bool
	from, to      int64
	low, high     int64
	events        uint64
}

func (s *utcSpan) add(from, to, low, high int64, known bool) {
	if !s.used {
		*s = utcSpan{used: true, from: from, to: to, low: low, high: high}
	}
	s.from, s.to, s.low, s.high = min(s.from, from), max(s.to, to), min(s.low, low), max(s.high, high)
	s.unknown = s.unknown || !known
}

// cover extends a live client's span. A bound is widest at one end of the time that it is in force.
func (c *utcClient) cover(now int64) {
	if c.live && now > c.since {
		for _, at := range [...]int64{c.since, now} {
			earliest, latest, known := c.bound.At(at)
			c.span.add(c.since, now, earliest-at-c.mostCentre, latest-at-c.leastCentre, known)
		}
	}
	c.since = now
}

// setClock takes the window's quartiles for its centre, which is too slow to find for each epoch
// of a day. More than half of all pairs lie above the one, and more than half below the other.
func (c *utcClient) setClock(k *ledger.Clock) {
	if c.bound = k.Bound; c.bound.Known() {
		sorted, size := k.Corrections, int(k.Size)
		slices.Sort(sorted[:size])
		c.leastCentre, c.mostCentre = sorted[size/4], sorted[size-1-size/4]
	}
}

// advance moves to the group that is being read.
func (t *utcTracker) advance() {
	h := t.history
	if !t.started || t.run != h.run {
		t.finish()
		t.started, t.run, t.began, t.now, t.reading = true, h.run, h.time, h.time, steady.UTC{}
		for id := range t.clients {
			c := &t.clients[id]
			c.live, c.since = h.membership.live[id], h.time
			c.setClock(&h.reader.Ledger.Clocks[id])
		}
	}
	if t.now = max(t.now, h.time); t.now-t.began > readingLife {
		t.closeSpan(steady.UTC{})
	}
}

func (t *utcTracker) takeNotes(touched []uint16) {
	t.advance()
	for reading := range ledger.UTCReadings(t.history.group.Notes) {
		t.report.Readings++
		t.closeSpan(reading)
	}
	for _, id := range touched {
		t.clients[id].cover(t.now)
		t.clients[id].setClock(&t.history.reader.Ledger.Clocks[id])
	}
}

func (t *utcTracker) takeMembership(notice client.Membership) {
	t.advance()
	c := &t.clients[notice.Client]
	c.cover(t.now)
	c.live = notice.Change == feed.Joined.String()
}

// takeBatch covers each event too: its client may not be live, or may have stamped it long ago.
func (t *utcTracker) takeBatch(batch *client.Batch) {
	t.advance()
	own := &t.clients[0].span
	own.add(t.now, t.now, 0, 0, true)
	own.events += uint64(len(batch.Events))
	for i := range batch.Events {
		event := &batch.Events[i]
		earliest, latest, known := t.history.reader.Ledger.Clocks[event.Client].TrueTime(event.Timestamp)
		age, drift := t.began-event.Corrected, int64(0)
		if age > 0 {
			drift = steady.Drifted(age)
		}
		span := &t.clients[event.Client].span
		span.add(t.now, t.now, earliest-event.Corrected-drift, latest-event.Corrected+drift, known && age <= readingLife)
		span.events++
	}
}

// closeSpan reports the open span, and begins another with the next reading.
func (t *utcTracker) closeSpan(next steady.UTC) {
	low, high, known := t.sequencer(next)
	if t.now > t.began {
		t.clients[0].span.add(t.began, t.now, 0, 0, true)
	}
	for id := range t.clients {
		c := &t.clients[id]
		if c.cover(t.now); c.span.used {
			t.report.add(uint16(id), c.span, max(-(c.span.low+low), c.span.high+high), known && !c.span.unknown)
			c.span = utcSpan{}
		}
	}
	t.began, t.reading = t.now, next
}

// sequencer bounds UTC minus the sequencer's clock over the open span. It takes in the readings
// at both ends, since the daemon may have slewed the clock from the one to the other.
func (t *utcTracker) sequencer(next steady.UTC) (low, high int64, known bool) {
	last, unmeasured := t.reading, t.now-t.reading.Time
	known = last.Known() && unmeasured <= readingLife
	low, high = last.Offset-last.Error, last.Offset+last.Error
	if next.Known() {
		low, high = min(low, next.Offset-next.Error), max(high, next.Offset+next.Error)
		unmeasured = max((next.Time-last.Time)/2, t.now-next.Time)
	}
	return low - steady.Drifted(unmeasured), high + steady.Drifted(unmeasured), known
}

// finish ends a leadership, whose readings say nothing of the next one's clock.
func (t *utcTracker) finish() {
	if t.started {
		t.closeSpan(steady.UTC{})
	}
}
