package paper

import (
	"cmp"
	"slices"
)

// RAS is the paper's Rank Agreement Score. It takes each event's rank, listed in true order. A pair counts +1 if its ranks
// agree with the true order, -1 if they disagree, and 0 if they are equal; the score is the mean
// over the pairs inside consecutive windows of so many events. Window 0 takes all events as one.
// With no pair the score is 0.
func RAS(ranks []int64, window int) float64 {
	if window <= 0 || window > len(ranks) {
		window = max(len(ranks), 1)
	}
	sorted, scratch := make([]int64, window), make([]int64, window)
	var sum, pairs int64
	for chunk := range slices.Chunk(ranks, window) {
		n := copy(sorted, chunk)
		sum += agreement(sorted[:n], scratch)
		pairs += int64(n) * int64(n-1) / 2
	}
	if pairs == 0 {
		return 0
	}
	return float64(sum) / float64(pairs)
}

// agreement returns right pairs minus wrong pairs, and sorts ranks. It is a merge sort that counts.
func agreement(ranks, scratch []int64) int64 {
	if len(ranks) < 2 {
		return 0
	}
	left, right := ranks[:len(ranks)/2], ranks[len(ranks)/2:]
	sum := agreement(left, scratch) + agreement(right, scratch)
	merged := scratch[:0]
	less, lessOrEqual := 0, 0
	for _, rank := range right {
		for ; less < len(left) && left[less] < rank; less++ {
			merged = append(merged, left[less])
		}
		for lessOrEqual < len(left) && left[lessOrEqual] <= rank {
			lessOrEqual++
		}
		merged = append(merged, rank)
		sum += int64(less - (len(left) - lessOrEqual))
	}
	copy(ranks, append(merged, left[less:]...))
	return sum
}

// Interval holds an event's true time, both ends included.
type Interval struct{ Earliest, Latest int64 }

// TrueTime returns a rank for each interval, from 0. Intervals that overlap, directly or through others, share one.
func TrueTime(intervals []Interval) []int64 {
	byStart := make([]int, len(intervals))
	for i := range byStart {
		byStart[i] = i
	}
	slices.SortFunc(byStart, func(a, b int) int { return cmp.Compare(intervals[a].Earliest, intervals[b].Earliest) })
	ranks := make([]int64, len(intervals))
	rank, end := int64(-1), int64(0)
	for _, i := range byStart {
		if rank < 0 || intervals[i].Earliest > end {
			rank, end = rank+1, intervals[i].Latest
		}
		ranks[i], end = rank, max(end, intervals[i].Latest)
	}
	return ranks
}
