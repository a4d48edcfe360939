package core

const (
	// maxInReach is too many successors to compare an event with: the general method is then quicker.
	maxInReach = 48
	// columnSpan keeps the differences of keys in columns, their padding included, inside an int32.
	columnSpan = 1 << 29
	// columnRows keeps an index into the edge table inside an int32.
	columnRows = 1 << 15
)

// scoring is the scratch space of score and scoreByVectors.
type scoring struct {
	columns          columns
	near, inversions [maxRun]uint16
}

// columns is a run laid out for vectors. It keeps the low bits of keys.
type columns struct{ keys, slacks, rows [maxRun + padding]int32 } //nolint:unused // by the assembly

// scoreByVectors does what score does, if the processor, the model and the run allow.
func (s *Sequencer) scoreByVectors(count int) (ok bool) {
	r, c, edges := &s.run, &s.run.columns, &s.model.edges
	last := r.events[count-1].key
	if !hasAVX512 || edges.wide != nil || edges.rows > columnRows || s.clockless || last-r.events[0].key > columnSpan {
		return false
	}
	// No event reaches the padding, and the padding reaches nothing.
	fillColumns(c, r.events[:count], int32(last+columnSpan), -2*columnSpan)
	return scoreColumns(c, &r.scores, count, edges.compact)
}

// score starts each event with the score that corrected time alone would give it, and corrects
// that for each inversion: a pair whose earlier event does not beat the later.
// Round n compares events with their nth successors, if those are in reach.
func (s *Sequencer) score(count int) {
	r, edges := &s.run, &s.model.edges
	r.events[count].key = forever
	for at := range count {
		r.scores[at], r.near[at] = uint32(at)*(2*point+1), uint16(at) // 2 points for each earlier event, and the index
	}
	for listed, distance := count-1, 1; listed > 0; distance++ {
		var inversions int
		listed, inversions = r.compareRound(edges, listed, distance)
		for _, at := range r.inversions[:inversions] {
			i, j := uint(at)%maxRun, (uint(at)+uint(distance))%maxRun
			a, b := &r.events[i], &r.events[j]
			// 1 point moves for a tie and 2 if the later event wins, but none within one client.
			points := uint32(oneIf(a.client != b.client)*point) << oneIf(a.key > b.key+edges.at(int(b.row), int(a.row)))
			r.scores[i] += points
			r.scores[j] -= points
		}
	}
}

// uncrowded returns how many of the run's events can be scored within maxInReach.
func (r *run) uncrowded(count int) int {
	for at := maxInReach; at < count; at++ {
		if r.events[at].key <= r.events[at-maxInReach].reach {
			return at
		}
	}
	return count
}

// compareRound lists the events that do not beat their successor at a distance, and keeps listed
// those that have the next in reach too. A branch on either would be a coin toss.
func (r *run) compareRound(edges *edgeTable, listed, distance int) (stillListed, inversions int) {
	var kept, inverted uint
	for n := range uint(listed) {
		at := uint(r.near[n%maxRun])
		r.inversions[inverted%maxRun], r.near[kept%maxRun] = uint16(at), uint16(at)
		i, j := at%maxRun, (at+uint(distance))%maxRun
		kept += uint(oneIf(r.events[j+1].key <= r.events[i].reach))
		edge := edges.at(int(r.events[i].row), int(r.events[j].row))
		inverted += uint(oneIf(r.events[j].key-r.events[i].key <= edge))
	}
	return int(kept), int(inverted)
}
