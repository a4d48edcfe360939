package core

import (
	"math/bits"
	"slices"
)

const (
	// neighbours is how many following events each is compared with, without a branch.
	neighbours = 4
	// maxTangle is the most events that a run sorts out when corrected time does not order them.
	maxTangle = 32
)

// doubt is an event of a run that is not known to beat all after it.
type doubt struct {
	at       int32
	nextOnly bool // it beats all but the next
}

// sweep fills out, which is as long as the run, with the leading batches, as far as they are
// final. It reports whether it stopped at events that need the general method.
func (s *Sequencer) sweep(out []Ranked) (done int, tangled bool) {
	events, doubts := &s.run.events, s.listInOrder(out)
	for i, d := range doubts {
		at := int(d.at)
		if at < done {
			continue
		}
		// Most doubts are two neighbours that change places.
		e, next := &events[at], &events[at+1]
		if d.nextOnly && i+1 < len(doubts) && doubts[i+1].at != d.at+1 && s.beatsInRun(next, e, false) {
			out[at], out[at+1] = out[at+1], out[at]
			continue
		}
		tangle, final := s.tangleAt(at, len(out))
		if len(tangle) > maxTangle || s.tooMany(len(tangle)) || s.tooLong(tangle[len(tangle)-1].key-e.key) {
			return at, true
		}
		if !final {
			return at, false
		}
		if len(tangle) > 1 {
			done = len(s.untangle(out[:at], tangle))
		}
	}
	return len(out), false
}

// listInOrder writes each event as a batch by itself, and returns those for which that may be
// wrong. It has no branch that depends on the events.
func (s *Sequencer) listInOrder(out []Ranked) []doubt {
	r, edges, rows, count := &s.run, s.model.edges, len(s.model.clocks), 0
	for at := range out {
		near := (*[neighbours + 2]merged)(r.events[at:])
		e, row := &near[0], edges[int(near[0].row)*rows:]
		// Each term is negative if the event beats that neighbour; the last, if it beats all after them.
		others := (e.key + row[near[2].row] - near[2].key) & (e.key + row[near[3].row] - near[3].key) &
			(e.key + row[near[4].row] - near[4].key) & (e.reach - near[5].key)
		r.doubts[count&(maxRun-1)] = doubt{at: int32(at), nextOnly: others < 0}
		count += one(others&(e.key+row[near[1].row]-near[1].key) >= 0)
	}
	for at := range out {
		e, o := &r.events[at], &out[at]
		o.Client, o.Timestamp, o.Corrected = e.client, e.timestamp, e.key
		o.Last, o.Forced, o.Late = true, false, false
	}
	return r.doubts[:count]
}

// tangleAt returns the shortest stretch of events, from a position on, that beats all after it.
// It is final unless one of them could lose to what is not in the run.
func (s *Sequencer) tangleAt(start, count int) (tangle []merged, final bool) {
	events, end := s.run.events[:count+1], start+1
	for i := start; i < end && end-start <= maxTangle; i++ {
		e := &events[i]
		if events[count].key <= e.reach {
			return events[start:end], false
		}
		for j := end; events[j].key <= e.reach; j++ {
			if !s.beatsInRun(e, &events[j], true) {
				end = j + 1
			}
		}
	}
	return events[start:end], true
}

func (s *Sequencer) beatsInRun(a, b *merged, aIsEarlier bool) bool {
	if a.client == b.client {
		return aIsEarlier
	}
	return b.key > a.key+s.model.edge(int(a.row), int(b.row))
}

// untangle appends the batches of a tangle. An event of an earlier batch beats more of the
// others than any of a later batch does, so sorting by wins lines the batches up.
func (s *Sequencer) untangle(dst []Ranked, tangle []merged) []Ranked {
	var beaten [maxTangle]uint32
	var byWins [maxTangle]uint8
	for i := range tangle {
		for j := range tangle {
			if i != j && s.beatsInRun(&tangle[i], &tangle[j], i < j) {
				beaten[i] |= 1 << j
			}
		}
		at, wins := i, bits.OnesCount32(beaten[i])
		for ; at > 0 && bits.OnesCount32(beaten[byWins[at-1]]) < wins; at-- {
			byWins[at] = byWins[at-1]
		}
		byWins[at] = uint8(i)
	}
	rest, members, beatenByAll := uint32(1<<len(tangle)-1), uint32(0), ^uint32(0)
	for _, i := range byWins[:len(tangle)] {
		rest, members, beatenByAll = rest&^(1<<i), members|1<<i, beatenByAll&beaten[i]
		if rest&^beatenByAll != 0 {
			continue
		}
		first := len(dst)
		for ; members != 0; members &= members - 1 {
			e := &tangle[bits.TrailingZeros32(members)]
			dst = append(dst, Ranked{Client: e.client, Timestamp: e.timestamp, Corrected: e.key})
		}
		if len(dst)-first > 1 {
			slices.SortFunc(dst[first:], compareInBatch)
		}
		dst[len(dst)-1].Last = true
	}
	return dst
}
