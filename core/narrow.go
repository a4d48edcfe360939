package core

import (
	"math"
	"math/bits"
	"slices"
)

// A narrow window has at most 64 corrections, all within 8 µs of its centre, as a live client's
// usually has. It fits two vector registers, where 64 binary searches run side by side.
const (
	narrowSize  = 64
	narrowError = 1<<13 - 1
	// narrowGap is beyond any difference of two narrow windows' corrections.
	narrowGap = 2*narrowError + 1
)

// narrowWindows holds a model's narrow windows by row.
type narrowWindows struct {
	windows [][narrowSize]int16 // filled up with math.MaxInt16, and laid out by searchNode
	sizes   []int32             // 0 for a window that is not narrow, and for all without AVX2
	all     bool                // every row but 0 is narrow
}

// lookup asks how many differences between two rows' corrections are less than a gap.
// The assembly depends on its layout.
type lookup struct {
	a, b       uint32
	gap, count int32
}

func newLookup(a, b int, gap int64) lookup {
	return lookup{a: uint32(a), b: uint32(b), gap: int32(min(max(gap, -narrowGap), narrowGap))}
}

func newNarrowWindows(clocks []clock) narrowWindows {
	n := narrowWindows{windows: make([][narrowSize]int16, len(clocks)), sizes: make([]int32, len(clocks))}
	for row := 1; row < len(clocks) && hasAVX2; row++ {
		errors := clocks[row].errors
		if len(errors) > narrowSize || errors[0] < -narrowError || errors[len(errors)-1] > narrowError {
			continue
		}
		n.sizes[row] = int32(len(errors))
		for i := range n.windows[row] {
			n.windows[row][i] = math.MaxInt16
		}
		for i, e := range errors {
			n.windows[row][searchNode(i)] = int16(e)
		}
	}
	n.all = !slices.Contains(n.sizes[1:], 0)
	return n
}

// searchNode returns where a sorted window's ith entry goes in a search tree whose node n has the
// children 2n and 2n+1. So each level lies in one register. The last entry goes to 0.
func searchNode(i int) int {
	return (narrowSize + i + 1) >> (bits.TrailingZeros(uint(i+1)) + 1) * oneIf(i < narrowSize-1)
}

// result returns what countBelow found, and of how many pairs; 0 pairs unless both windows are narrow.
func (n *narrowWindows) result(l *lookup) (count, pairs int32) {
	a, b := n.sizes[l.a], n.sizes[l.b]
	return l.count - (narrowSize-b)*a, a * b // each filler of b counted against all of a
}

// selectAll sets each lookup's gap to D[rank], where D is its sorted differences.
// That is the greatest gap with no more than so many differences below it.
func (n *narrowWindows) selectAll(lookups []lookup, ranks []int32) {
	for i := range lookups {
		lookups[i].gap = 0
	}
	for step := int32(narrowError + 1); ; step >>= 1 {
		countBelow(n.windows, lookups)
		for i := range lookups {
			count, _ := n.result(&lookups[i])
			tooHigh := (ranks[i] - count) >> 31
			if step == 0 {
				lookups[i].gap += tooHigh
			} else {
				lookups[i].gap += step + tooHigh&(-2*step)
			}
		}
		if step == 0 {
			return
		}
	}
}
