package core

import (
	"math"
	"slices"
)

// sketchSize bounds the cost of a confidence. Each of the two sketches is off by at most 1/256.
const sketchSize = 128

// window is a client's corrections, sorted and measured from their centre.
type window struct {
	centre int64
	errors []int64
	sketch []int64 // evenly spaced quantiles of errors, or errors itself if that is small
}

// newWindow centres on the median of pairwise means (Hodges-Lehmann). Outliers do not move it,
// and it falls between modes, so edge numbers stay close to the difference of two centres.
func newWindow(corrections []int64) *window {
	sorted := slices.Clone(corrections)
	slices.Sort(sorted)
	n := len(sorted)
	negated := make([]int64, n)
	for i, correction := range sorted {
		negated[n-1-i] = -correction
	}
	below, above := mirroredDifferences(sorted, negated, n*n/2)
	w := &window{centre: (below + above) >> 2, errors: sorted, sketch: sorted}
	for i := range sorted {
		sorted[i] -= w.centre
	}
	if n > sketchSize {
		w.sketch = make([]int64, sketchSize)
		for i := range w.sketch {
			w.sketch[i] = sorted[(2*i+1)*n/(2*sketchSize)]
		}
	}
	return w
}

// shareBelow returns the share of the differences a[i]-b[j] that are less than gap.
// Like the functions below, it takes sorted slices and never builds the differences.
func shareBelow(a, b []int64, gap int64) float64 {
	if gap > a[len(a)-1]-b[0] {
		return 1
	}
	// Binary search passes over the corrections that count against all of b.
	i, _ := slices.BinarySearch(a, gap+b[0])
	count := i * len(b)
	for j := 0; i < len(a) && j < len(b); {
		below := int((a[i] - b[j] - gap) >> 63) // all ones or zero: a branch here would be a coin toss
		count += (len(b) - j) & below
		i -= below
		j += 1 + below
	}
	return float64(count) / float64(len(a)*len(b))
}

// splitDifferences counts the differences up to pivot, and finds the nearest on each side of it.
func splitDifferences(a, b []int64, pivot int64) (count int, below, above int64) {
	below, above = math.MinInt64, math.MaxInt64
	j := 0
	for _, x := range a {
		for j < len(b) && x-b[j] > pivot {
			j++
		}
		if j > 0 {
			above = min(above, x-b[j-1])
		}
		if j == len(b) {
			break
		}
		below = max(below, x-b[j])
		count += len(b) - j
	}
	return count, below, above
}

// selectDifference returns D[k], where D is the sorted differences.
func selectDifference(a, b []int64, k int) int64 {
	low, high := a[0]-b[len(b)-1], a[len(a)-1]-b[0]
	from, to := 0, len(a)*len(b) // D[from:to] runs from low to high, and holds D[k]
	for step := 0; low < high; step++ {
		// Interpolation is quick on smooth windows; every third step bisects to bound the worst case.
		share := (float64(k-from) + 0.5) / float64(to-from)
		if step%3 == 2 {
			share = 0.5
		}
		pivot := min(low+int64(share*float64(high-low)), high-1)
		if step == 0 && low <= 0 && 0 < high {
			pivot = 0 // centred windows have their median near here
		}
		if count, below, above := splitDifferences(a, b, pivot); count > k {
			high, to = below, count
		} else {
			low, from = above, count
		}
	}
	return low
}

// mirroredDifferences returns D[k] and the difference as far from the other end of D.
func mirroredDifferences(a, b []int64, k int) (atK, mirrored int64) {
	atK = selectDifference(a, b, k)
	switch mirror := len(a)*len(b) - 1 - k; mirror {
	case k:
		return atK, atK
	case k - 1:
		if count, below, _ := splitDifferences(a, b, atK-1); count == k {
			return atK, below
		}
		return atK, atK
	default:
		return atK, selectDifference(a, b, mirror)
	}
}

// edgeRank returns the greatest count of pairs that is not above the threshold.
func edgeRank(pairs int, threshold float64) int {
	k := min(int(threshold*float64(pairs))+1, pairs-1) // the product may round either way
	for float64(k)/float64(pairs) > threshold {
		k--
	}
	return k
}

// edgeNumbers returns, for each direction, the gap in corrected time above which one event beats
// the other. It takes the difference at the edge rank, and the one as far from the other end.
func edgeNumbers(atRank, mirrored int64) (aBeatsB, bBeatsA int64) {
	// Under a threshold of 0.5 both directions can pass it. That is a cycle, so neither wins.
	return max(atRank, mirrored-1), max(-mirrored, -atRank-1)
}
