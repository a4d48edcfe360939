package core

import (
	"math/bits"
	"slices"
)

// A run is the quick way through the common case, in which an event beats all but its nearest
// neighbours. It merges events by corrected time into an array, and finds the batches there.
// Whatever it cannot settle it puts back, for the general method in batch.go.
const (
	minRun = 16
	maxRun = 512
	// neighbours is how many following events each is compared with, without a branch.
	neighbours = 4
	// maxTangle is the most events that a run sorts out when corrected time does not order them.
	maxTangle = 32
	// runRest is how many batches go by the general method after a run that was of no use.
	runRest = 8
	// beyondAll is later than any event plus its slack, and small enough to subtract from.
	beyondAll = maxTime + 6*maxCorrection
)

// merged is an event in a run.
type merged struct {
	key, timestamp int64
	reach          int64 // it beats every event with a greater key
	client, row    int32
}

type run struct {
	events [maxRun + neighbours + 1]merged // the last is followed by copies of the earliest head
	length int                             // of the next run; it doubles while runs succeed
	rest   int
}

// releaseRun appends the batches of one run, and reports whether another is worth trying
// before more arrives.
func (s *Sequencer) releaseRun(dst []Ranked) (_ []Ranked, again bool) {
	r, start := &s.run, len(dst)
	wanted := min(r.length, cap(dst)-len(dst))
	count := s.merge(wanted)
	dst, tangled := s.sweep(dst, count)
	done := len(dst) - start
	for i := done; i < count; i++ {
		s.clients[r.events[i].client].next--
		s.updateHead(r.events[i].client)
	}
	if done > 0 {
		s.sealRun(dst[start:])
	}
	switch {
	case tangled || done == 0 && count == maxRun:
		r.length, r.rest, again = minRun, 1, true
		if done < minRun {
			r.rest = runRest
		}
	case count == r.length:
		r.length, again = min(2*r.length, maxRun), true
	}
	return dst, again
}

// merge takes events in order of corrected time, until a watermark is the earliest head.
func (s *Sequencer) merge(wanted int) (count int) {
	events, clients, heads := &s.run.events, s.clients, &s.heads
	top := heads.earliest()
	for ; count < wanted; count++ {
		c := &clients[top.client]
		if !c.hasWaiting() {
			break
		}
		events[count] = merged{key: top.key, timestamp: c.at(c.next), reach: top.key + c.slack, client: top.client, row: int32(c.row)}
		c.next++
		following := c.at(c.next)
		if !c.hasWaiting() {
			following = c.watermark
		}
		top.key = c.clock.corrected(following)
		if !c.live && !c.hasWaiting() {
			top.key = forever
		}
		top = heads.set(top)
	}
	for i := range neighbours + 1 {
		events[count+i] = merged{key: min(max(top.key, -beyondAll), beyondAll)}
	}
	return count
}

// sweep appends the run's leading batches, as far as they are final. It reports whether it
// stopped at events that need the general method.
func (s *Sequencer) sweep(dst []Ranked, count int) (_ []Ranked, tangled bool) {
	edges, rows := s.model.edges, len(s.model.clocks)
	for at := 0; at < count; {
		near := (*[neighbours + 2]merged)(s.run.events[at:])
		e, row := &near[0], edges[int(near[0].row)*rows:]
		// Each term is negative if the event beats that neighbour; the last, if it beats all after them.
		if (e.key+row[near[1].row]-near[1].key)&(e.key+row[near[2].row]-near[2].key)&
			(e.key+row[near[3].row]-near[3].key)&(e.key+row[near[4].row]-near[4].key)&(e.reach-near[5].key) < 0 {
			dst = append(dst, Ranked{Client: e.client, Timestamp: e.timestamp, Corrected: e.key, Last: true})
			at++
			continue
		}
		tangle, final := s.tangleAt(at, count)
		if len(tangle) > maxTangle || s.tooMany(len(tangle)) || s.tooLong(tangle[len(tangle)-1].key-e.key) {
			return dst, true
		}
		if !final {
			break
		}
		dst = s.untangle(dst, tangle)
		at += len(tangle)
	}
	return dst, false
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

// sealRun counts a run's batches as released, and gives them their confidences.
func (s *Sequencer) sealRun(released []Ranked) {
	batch, latest, clients := s.batches+1, s.latest, s.clients
	for i := range released {
		e := &released[i]
		c := &clients[e.Client]
		c.releasedUpTo, c.releasedIn = max(c.releasedUpTo, e.Corrected), batch
		c.pop()
		latest = max(latest, e.Corrected)
	}
	// Nobody joins or leaves during a run, so lateness may count it as one batch.
	s.batches, s.latest = batch, latest
	s.setConfidences(released)
	s.noteReleased(released)
}
