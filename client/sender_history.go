package client

import (
	"bytes"
	"fmt"
	"sort"
	"time"
)

// The log of rejections holds 6,000 of the largest events, or 130,000 empty ones.
const (
	maxRejectionBytes = 8 << 20
	rejectionOverhead = 64
)

// rejectionLog remembers the latest rejections. Events on the feed need no record: they are
// those that are done, above forgotten, and not listed.
type rejectionLog struct {
	kept      []Rejection // by number
	bytes     int
	forgotten uint64 // the highest number that was dropped from kept
}

func (l *rejectionLog) add(rejection Rejection) {
	rejection.Payload = bytes.Clone(rejection.Payload)
	l.kept = append(l.kept, rejection)
	l.bytes += rejectionOverhead + len(rejection.Payload)
	for l.bytes > maxRejectionBytes {
		l.bytes -= rejectionOverhead + len(l.kept[0].Payload)
		l.forgotten = l.kept[0].Number
		l.kept[0], l.kept = Rejection{}, l.kept[1:]
	}
}

// within returns nil only if no event above after, and up to last, was rejected.
func (l *rejectionLog) within(after, last uint64) error {
	found := l.kept[l.countUpTo(after):l.countUpTo(last)]
	if len(found) == 0 {
		if after < min(l.forgotten, last) {
			return fmt.Errorf("%w: so many events were rejected that those up to %d are forgotten; ask sooner, or use OnOutcome", ErrUnknownOutcome, l.forgotten)
		}
		return nil
	}
	first := found[0]
	first.Payload = bytes.Clone(first.Payload)
	switch {
	case after < l.forgotten:
		return fmt.Errorf("%w, and at least %d more", first, len(found))
	case len(found) > 1:
		return fmt.Errorf("%w, and %d more", first, len(found)-1)
	}
	return first
}

func (l *rejectionLog) countUpTo(number uint64) int {
	return sort.Search(len(l.kept), func(i int) bool { return l.kept[i].Number > number })
}

// flushGrace is how long a rejection waits for a goroutine that has sent, and has yet to call Flush.
const flushGrace = int64(5 * time.Second)

// flushWindow decides which events Flush answers for. A rejection must leave the window some
// time, or Flush could never succeed again; but not before the event's sender has asked, and
// calls do not say whose they are. With one caller, the next Send shows that it has moved on.
// With several, only a count of the calls can show that they all have.
type flushWindow struct {
	after    uint64 // Flush answers for the events above this
	answered uint64 // some Flush has answered for those up to here
	failed   uint64 // the value of answered when a rejection was first returned; at most after if none is in the window
	failedAt int64
	running  int
	shared   bool // calls have overlapped
	owed     int  // Sends that no Flush has followed
}

func (w *flushWindow) begin() (after uint64) {
	w.shared = w.shared || w.running > 0
	w.running++
	w.owed = max(w.owed-1, 0)
	return w.after
}

func (w *flushWindow) end() { w.running-- }

func (w *flushWindow) answer(last uint64, rejected bool, now int64) {
	w.answered = max(w.answered, last)
	if rejected && w.failed <= w.after {
		w.failed, w.failedAt = last, now
	}
}

// sent notes a call that had events accepted.
func (w *flushWindow) sent(now int64) {
	switch {
	case !w.shared || w.owed == 0:
		w.after = w.answered
	case w.failed > w.after && now-w.failedAt > flushGrace:
		w.after = w.failed
	}
	w.owed++
}
