package core

import (
	"math"
	"slices"
)

const (
	// lanes is how many 32-bit values a vector holds.
	lanes = 16
	// padding is how far beyond a run the vector code may look.
	padding = maxInReach + lanes
	// nearby is how far out of place values may be, on the whole, for a sort by neighbours to pay.
	nearby = 16
)

// sortable holds a number for each event of a run, and room for whole vectors after the last.
type sortable [maxRun + padding]uint32

// sort orders the first count values. It is quick if they are near their places.
func (s *sortable) sort(count int) {
	values := s[:count]
	if hasAVX512 && count >= 4*lanes {
		for i := range 2 * lanes {
			s[count+i] = math.MaxUint32
		}
		if transposeRounds(s, count, nearby) {
			return
		}
	} else {
		shakerPass(values)
	}
	insertionSort(values)
}

// shakerPass makes a pass each way without branches, which leaves little for insertion.
func shakerPass(values []uint32) {
	carried := values[0]
	for i, value := range values[1:] {
		values[i], carried = min(carried, value), max(carried, value)
	}
	for i := len(values) - 2; i >= 0; i-- {
		values[i+1], carried = max(carried, values[i]), min(carried, values[i])
	}
	values[0] = carried
}

func insertionSort(values []uint32) {
	moves := nearby * len(values)
	for i := 1; i < len(values); i++ {
		for at := i; at > 0 && values[at-1] > values[at]; at-- {
			values[at-1], values[at] = values[at], values[at-1]
			if moves--; moves < 0 {
				slices.Sort(values)
				return
			}
		}
	}
}
