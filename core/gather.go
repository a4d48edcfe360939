package core

import (
	"cmp"
	"math/bits"
	"slices"
)

const (
	// bucketsPerEvent, at most, keeps most events alone in their buckets.
	bucketsPerEvent = 4
	// movesPerEvent bounds the insertion sort, for keys that crowd into few buckets.
	movesPerEvent = 16
)

// gathering is the scratch space of gather.
type gathering struct {
	places   [maxRun]place
	unsorted [maxRun]merged
	buckets  [bucketsPerEvent * maxRun]uint16
}

// place is a waiting event, so many after its client's head.
type place struct{ client, after int32 }

// gather fills the run with every event whose key is below a bound, which it chooses so that
// there are about as many as wanted, and none can still arrive. It sorts them by buckets, so
// the cost of an event does not grow with the number of clients. It moves no cursor.
// More says that no watermark set the bound. The count is 0 if events are too crowded.
func (s *Sequencer) gather(wanted int) (count int, bound int64, more bool) {
	r, first := &s.run, s.heads.earliest().key
	for range 4 {
		aim := first + min(r.gap*int64(wanted), beyondAll-first)
		heads := s.heads.scan(aim - 1)
		bound = aim
		for _, h := range heads {
			bound = min(bound, s.clients[h.client].promised)
		}
		if count = s.collect(heads, bound); count == maxRun {
			r.gap = max(min(r.gap, (bound-first)/int64(wanted))/8, 1)
			continue
		}
		if count == 0 {
			break
		}
		if bound == aim || count >= minGathered {
			r.gap = min((bound-first)/int64(count)+1, maxCorrection/maxRun)
		}
		r.sort(count, first, bound)
		return count, bound, bound == aim
	}
	return 0, 0, false
}

// collect lists the events below a bound, each client's in order, or returns maxRun if they do
// not fit. Each event listed adds its client's next to the list, so no branch depends on them.
func (s *Sequencer) collect(heads []head, bound int64) int {
	g, clients, listed := &s.run.gathering, s.clients, 0
	if len(heads) >= maxRun {
		return maxRun
	}
	for _, h := range heads {
		g.places[listed&(maxRun-1)] = place{client: h.client}
		listed += one(h.key < bound)
	}
	for i := 0; i < listed && listed < maxRun; i++ {
		p := g.places[i]
		c := &clients[p.client]
		cursor := c.next + int(p.after)
		from, e := c.at(cursor), &g.unsorted[i]
		e.key, e.timestamp, e.reach, e.client, e.row = from.key, from.timestamp, from.key+c.slack, p.client, int32(c.row)
		g.places[listed] = place{p.client, p.after + 1}
		listed += one(cursor+1 < c.length) & one(c.at(cursor+1).key < bound)
	}
	return listed
}

// sort moves the collected events into the run by key. It keeps the order of equal keys.
func (r *run) sort(count int, first, bound int64) {
	const mask = uint64(len(r.buckets) - 1)
	shift := bits.Len64(uint64(bound-first)/uint64(bucketsPerEvent*count)) & 63
	unsorted, buckets := r.unsorted[:count], r.buckets[:(bound-first)>>shift+1]
	clear(buckets)
	for i := range unsorted {
		r.buckets[uint64(unsorted[i].key-first)>>shift&mask]++
	}
	start := uint16(0)
	for i, size := range buckets {
		buckets[i], start = start, start+size
	}
	for i := range unsorted {
		at := &r.buckets[uint64(unsorted[i].key-first)>>shift&mask]
		r.events[*at&(maxRun-1)] = unsorted[i]
		*at++
	}
	sortNearlySorted(r.events[:count])
}

func sortNearlySorted(events []merged) {
	moves := movesPerEvent * len(events)
	for i := 1; i < len(events); i++ {
		if events[i-1].key <= events[i].key {
			continue
		}
		e, at := events[i], i
		for ; at > 0 && events[at-1].key > e.key; at-- {
			events[at] = events[at-1]
		}
		events[at] = e
		if moves -= i - at; moves < 0 {
			slices.SortStableFunc(events, func(a, b merged) int { return cmp.Compare(a.key, b.key) })
			return
		}
	}
}
