package core

import "slices"

const (
	// pairsPerEvent bounds the comparisons in a run. Beyond it the general method is quicker.
	pairsPerEvent = 24
	// A standing is a score above an event's index in the run. The score counts 2 for each event
	// of the run that beats it, and 1 for each tie.
	indexBits = 16
	point     = 1 << indexBits
	// inBatch replaces the score of a settled event that is not the last of its batch.
	inBatch = 1 << 31
)

// sweeping is the scratch space of sweep.
type sweeping struct {
	standings    [maxRun]uint32
	near, upsets [maxRun]uint16
}

// inOrder is how every sweep starts.
var inOrder = func() (start sweeping) {
	for at := range maxRun {
		start.standings[at], start.near[at] = uint32(at)*(2*point+1), uint16(at)
	}
	return start
}()

// sweep returns the standings of a run's leading batches, in order, as far as they are final.
// No event outside the run has a key below bound. Tangled says that the rest needs the general method.
//
// An event of an earlier batch has a lower score than any of a later batch, so sorting by score
// lines the batches up. The first k beat all the others exactly if their scores add up to k(k-1),
// which is what they take from each other.
func (s *Sequencer) sweep(count int, bound int64) (settled []uint32, tangled bool) {
	r := &s.run
	if !s.score(count) {
		return nil, true
	}
	standings := r.standings[:count]
	sortStandings(standings)
	start, excess := 0, 0
	for at, standing := range standings {
		if r.events[standing%maxRun].reach >= bound {
			break
		}
		if excess += int(standing>>indexBits) - 2*at; excess != 0 {
			continue
		}
		if at > start && !s.settleBatch(standings[start:at+1]) {
			return standings[:start], true
		}
		start = at + 1
	}
	return standings[:start], false
}

// score starts each event with the score that corrected time alone would give it, and corrects
// that for each upset. Round n compares events with their nth successors, if those are in reach.
func (s *Sequencer) score(count int) (ok bool) {
	r, edges := &s.run, &s.model.edges
	r.events[count].key = forever
	copy(r.standings[:count], inOrder.standings[:])
	copy(r.near[:count], inOrder.near[:])
	listed, budget := count-1, pairsPerEvent*count
	for distance := 1; listed > 0; distance++ {
		if budget -= listed; budget < 0 {
			return false
		}
		var upsets int
		if edges.wide == nil {
			listed, upsets = compareRound(r, edges.compact, edges.rows, listed, distance)
		} else {
			listed, upsets = compareRound(r, edges.wide, edges.rows, listed, distance)
		}
		for _, at := range r.upsets[:upsets] {
			i, j := uint(at)%maxRun, (uint(at)+uint(distance))%maxRun
			a, b := &r.events[i], &r.events[j]
			points := uint32(one(a.client != b.client)*point) << one(a.key > b.key+edges.at(int(b.row), int(a.row)))
			r.standings[i] += points
			r.standings[j] -= points
		}
	}
	return true
}

// compareRound lists the events that do not beat their successor at a distance, and keeps listed
// those that have the next in reach too. A branch on either would be a coin toss.
func compareRound[T int16 | int64](r *run, edges []T, rows, listed, distance int) (stillListed, upsets int) {
	var kept, upset uint
	for n := range uint(listed) {
		at := uint(r.near[n%maxRun])
		r.upsets[upset%maxRun], r.near[kept%maxRun] = uint16(at), uint16(at)
		i, j := at%maxRun, (at+uint(distance))%maxRun
		kept += uint(one(r.events[j+1].key <= r.events[i].reach))
		edge := edges[int(r.events[i].row)*rows+int(r.events[j].row)]
		upset += uint(one(r.events[j].key-r.events[i].key <= int64(edge)))
	}
	return int(kept), int(upset)
}

// sortStandings makes a pass each way without branches, which leaves little for insertion.
func sortStandings(standings []uint32) {
	carried := standings[0]
	for i, standing := range standings[1:] {
		standings[i], carried = min(carried, standing), max(carried, standing)
	}
	for i := len(standings) - 2; i >= 0; i-- {
		standings[i+1], carried = max(carried, standings[i]), min(carried, standings[i])
	}
	standings[0] = carried
	insertionSort(standings)
}

func insertionSort(values []uint32) {
	for i := 1; i < len(values); i++ {
		for at := i; at > 0 && values[at-1] > values[at]; at-- {
			values[at-1], values[at] = values[at], values[at-1]
		}
	}
}

// settleBatch puts a batch of several events in order, and reports whether it is within the limits.
func (s *Sequencer) settleBatch(batch []uint32) bool {
	if s.tooMany(len(batch)) {
		return false
	}
	events, last := &s.run.events, len(batch)-1
	for i := range batch {
		batch[i] = batch[i]%maxRun | inBatch
	}
	insertionSort(batch)
	for i := range last {
		if events[batch[i]%maxRun].key == events[batch[i+1]%maxRun].key {
			slices.SortFunc(batch, func(a, b uint32) int {
				return compareInBatch(events[a%maxRun].ranked(), events[b%maxRun].ranked())
			})
			break
		}
	}
	batch[last] &^= inBatch
	return !s.tooLong(events[batch[last]%maxRun].key - events[batch[0]%maxRun].key)
}
