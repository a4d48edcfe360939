package ptp

import "example.com/tommy/ptp/internal/envelope"

const (
	// A point is suspect if it is this many times the likely error inside the band.
	suspectErrors = 8
	// stampNoise keeps a band that fits perfectly from suspecting everything.
	stampNoise = 100
	// A suspect is forgotten after suspectMemory exchanges, and hurries the first few.
	suspectMemory = 256
	alarmLength   = 8
)

// guard keeps impossible points out of the filter, where a single one would bend the band.
// A point that is too fast counts only once others agree: then the clock or the path has changed.
type guard struct {
	suspects [2]int // in each direction
	age      int    // exchanges since the last suspect
}

func (g *guard) judge(band *envelope.Band, points [2]envelope.Point) outcome {
	if g.age++; g.age > suspectMemory {
		g.suspects = [2]int{}
	}
	result := accepted
	for d, p := range points {
		if band.Excess(d, p) >= -suspectErrors*band.ErrorAt(p.At)-stampNoise {
			continue
		}
		g.age = 0
		if g.suspects[d]++; g.suspects[d] >= 3 {
			return restarted
		}
		result = rejected
	}
	return result
}

func (g *guard) alarmed() bool { return g.suspects != [2]int{} && g.age < alarmLength }
