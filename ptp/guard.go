package ptp

import "example.com/tommy/ptp/internal/envelope"

const (
	// A point is suspect if it lies this many times the band's error inside the band, plus
	// stampNoise, below which the tracker recovers by itself.
	suspectErrors = 6
	stampNoise    = 1000
	// Three suspects in one direction are believed. What they mean depends on how few
	// exchanges they span, and on whether they are faster than any path could be.
	changeSpan = 6   // the clock or the path has changed
	stepSpan   = 48  // the clock has stepped, if the last is impossible
	rareSpan   = 512 // the path has a faster way that is seldom taken, if it is possible
)

// guard keeps impossible points from the tracker, where a single one would bend the band.
type guard struct {
	seen     int
	suspects [2][2]int // by direction, the values of seen at the last two; 0 if none
}

func (g *guard) judge(band *envelope.Band, points [2]envelope.Point) outcome {
	g.seen++
	result := accepted
	for direction, p := range points {
		depth := -band.Excess(direction, p) - suspectErrors*band.ErrorAt(p.At) - stampNoise
		if depth <= 0 {
			continue
		}
		last := &g.suspects[direction]
		first := last[0]
		*last = [2]int{last[1], g.seen}
		switch span, impossible := g.seen-first, depth > band.Floor; {
		case first == 0 || span > rareSpan:
			result = rejected
		case span <= changeSpan || impossible && span <= stepSpan:
			return restarted
		case impossible:
			result = rejected
		}
	}
	return result
}

// alarmed reports whether a suspect has just been seen, so that more probes are wanted soon.
func (g *guard) alarmed() bool {
	last := max(g.suspects[envelope.Forward][1], g.suspects[envelope.Backward][1])
	return last > 0 && g.seen-last < changeSpan
}
