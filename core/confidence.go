package core

// confidence returns the probability that the last event released came before this one.
func (s *Sequencer) confidence(first *Ranked) float32 {
	previous := &s.previous
	if !previous.exists || previous.client == first.Client {
		return 1
	}
	before, after := s.clients[previous.client].clock, s.clients[first.Client].clock
	if before == nil || previous.clockGone {
		// The previous event's corrected time is all that is left of it.
		return float32(shareBelow([]int64{0}, after.sketch, first.Corrected-previous.corrected))
	}
	gap := first.Corrected - before.corrected(previous.timestamp)
	if narrow := &s.model.narrow; hasVectors {
		l := [1]lookup{newLookup(s.clients[previous.client].row, s.clients[first.Client].row, gap)}
		countBelow(narrow.windows, l[:])
		if count, pairs := narrow.result(&l[0]); pairs > 0 {
			return float32(count) / float32(pairs)
		}
	}
	return float32(shareBelow(before.sketch, after.sketch, gap))
}

// setConfidences gives each batch of a run its confidence. The lookups do not depend on each
// other, so the processor overlaps them when they are made together.
func (s *Sequencer) setConfidences(released []Ranked, settled []uint32) {
	lookups, narrow := s.lookups[:len(settled)], &s.model.narrow
	earlier := &s.run.events[settled[0]%maxRun]
	for i, standing := range settled {
		e := &s.run.events[standing%maxRun]
		lookups[i], earlier = newLookup(int(earlier.row), int(e.row), e.key-earlier.key), e
	}
	if hasVectors {
		countBelow(narrow.windows, lookups[1:])
	}
	confidence := s.confidence(&released[0])
	released[0].Confidence = confidence
	for i := 1; i < len(released); i++ {
		before, e := &released[i-1], &released[i]
		count, pairs := narrow.result(&lookups[i])
		switch {
		case !before.Last:
		case before.Client == e.Client:
			confidence = 1
		case pairs > 0:
			confidence = float32(count) / float32(pairs)
		default:
			a, b := s.clients[before.Client].clock, s.clients[e.Client].clock
			confidence = float32(shareBelow(a.sketch, b.sketch, e.Corrected-before.Corrected))
		}
		e.Confidence = confidence
	}
}
