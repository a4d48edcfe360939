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
	for s.pending > 0 && !s.stalled && len(dst) < cap(dst) {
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
	s.latest = max(s.latest, b.last)
	for i := range b.events {
		c := &s.clients[b.events[i].Client]
		c.releasedUpTo, c.releasedIn = max(c.releasedUpTo, b.events[i].Corrected), s.batches
		c.pop()
	}
	s.seal(b.events, b.forced)
	dst = append(dst, b.events...)
	b.events, b.forced = b.events[:0], false
	return dst
}

func compareInBatch(a, b Ranked) int {
	switch {
	case a.Corrected != b.Corrected:
		return cmp.Compare(a.Corrected, b.Corrected)
	case a.Client != b.Client:
		return cmp.Compare(lot(a.Corrected, a.Client), lot(b.Corrected, b.Client))
	}
	return cmp.Compare(a.Timestamp, b.Timestamp)
}

// lot decides an exact tie. Each instant shuffles the clients afresh, and the same way on every replica.
func lot(corrected int64, client int32) uint64 {
	return scramble(scramble(uint64(corrected)) + uint64(client))
}

// scramble is the SplitMix64 finaliser. It is one-to-one, so two clients never draw the same lot.
func scramble(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// seal fills in what the events of a batch share, and counts them as released.
func (s *Sequencer) seal(events []Ranked, forced bool) {
	confidence := s.confidence(&events[0])
	for i := range events {
		events[i].Confidence, events[i].Forced = confidence, forced
	}
	last := &events[len(events)-1]
	last.Last = true
	s.previous = lastReleased{exists: true, client: last.Client, timestamp: last.Timestamp, corrected: last.Corrected}
	s.pending -= len(events)
}

func (s *Sequencer) confidence(first *Ranked) float32 {
	previous := &s.previous
	if !previous.exists || previous.client == first.Client {
		return 1
	}
	// If the previous event's clock is gone, its corrected time is all that is left of it.
	sketch, corrected := []int64{0}, previous.corrected
	if clock := s.clients[previous.client].clock; clock != nil && !previous.clockGone {
		sketch, corrected = clock.sketch, clock.corrected(previous.timestamp)
	}
	return float32(shareBelow(sketch, s.clients[first.Client].clock.sketch, first.Corrected-corrected))
}
