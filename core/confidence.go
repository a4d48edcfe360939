package core

// confidence returns the probability that the last event released came before this one.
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

// setConfidences gives each batch of a run its confidence. The lookups do not depend on each
// other, so the processor overlaps them when they are made together.
func (s *Sequencer) setConfidences(released []Ranked) {
	lookups, narrow := s.lookups[:len(released)], s.model.narrow
	row := s.clients[released[0].Client].row
	for i := 1; i < len(released); i++ {
		before := row
		row = s.clients[released[i].Client].row
		lookups[i] = newLookup(before, row, released[i].Corrected-released[i-1].Corrected)
	}
	if hasVectors {
		countBelow(narrow.windows, lookups[1:])
	}
	confidence := s.confidence(&released[0])
	released[0].Confidence = confidence
	for i := 1; i < len(released); i++ {
		before, e, l := &released[i-1], &released[i], lookups[i]
		count, pairs := narrow.result(l)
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
