package core

import (
	"cmp"
	"slices"
)

// lastReleased is the event from which the next batch's confidence is measured.
type lastReleased struct {
	exists, clockGone    bool
	client               int32
	timestamp, corrected int64
}

// Release appends whole batches that are final, while they fit in dst's capacity, which must
// leave room for MaxBatch events. Call it until it appends nothing.
func (s *Sequencer) Release(dst []Ranked) []Ranked {
	if len(s.lateClients) > 0 {
		dst = s.releaseLate(dst)
	}
	if s.stale && s.pending > 0 {
		s.rebuild()
	}
	for tryRun := true; s.pending > 0 && !s.stalled && len(dst) < cap(dst); {
		if tryRun && s.run.backoff == 0 && s.pending >= minRun && len(s.batch.events) == 0 && !s.batch.forced && !s.batch.crowded {
			dst, tryRun = s.releaseRun(dst)
			continue
		}
		if !s.completeBatch() {
			s.stalled = true
			break
		}
		if len(s.batch.events) > cap(dst)-len(dst) {
			break
		}
		dst = s.releaseBatch(dst)
	}
	return dst
}

func (s *Sequencer) releaseBatch(dst []Ranked) []Ranked {
	b := &s.batch
	if len(b.events) > 1 && !b.forced {
		slices.SortFunc(b.events, compareInBatch)
	}
	s.batches++
	s.run.backoff = max(s.run.backoff-1, 0)
	s.latest = max(s.latest, b.last)
	for i := range b.events {
		c := &s.clients[b.events[i].Client]
		c.releasedUpTo, c.releasedIn = max(c.releasedUpTo, b.events[i].Corrected), s.batches
		c.pop()
	}
	s.finishBatch(b.events, b.forced)
	dst = append(dst, b.events...)
	b.events, b.crowded, b.forced = b.events[:0], b.forced, false
	return dst
}

func compareInBatch(a, b Ranked) int {
	switch {
	case a.Corrected != b.Corrected:
		return cmp.Compare(a.Corrected, b.Corrected)
	case a.Client != b.Client:
		return cmp.Compare(tieBreak(a.Corrected, a.Client), tieBreak(b.Corrected, b.Client))
	}
	return cmp.Compare(a.Timestamp, b.Timestamp)
}

// tieBreak decides an exact tie. Each instant shuffles the clients afresh, and the same way on every replica.
func tieBreak(corrected int64, client int32) uint64 {
	return splitMix64(splitMix64(uint64(corrected)) + uint64(client))
}

// splitMix64 is the SplitMix64 finaliser. It is one-to-one, so two clients never get the same tieBreak.
func splitMix64(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// finishBatch fills in what the events of a batch share, and counts them as released.
func (s *Sequencer) finishBatch(events []Ranked, forced bool) {
	confidence := s.confidence(&events[0])
	for i := range events {
		events[i].Confidence, events[i].Forced = confidence, forced
	}
	events[len(events)-1].Last = true
	s.noteReleased(events)
}

func (s *Sequencer) noteReleased(events []Ranked) {
	last := &events[len(events)-1]
	s.previous = lastReleased{exists: true, client: last.Client, timestamp: last.Timestamp, corrected: last.Corrected}
	s.pending -= len(events)
}
