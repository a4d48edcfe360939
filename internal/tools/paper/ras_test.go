package paper

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestScoreIsTheMeanOverPairsInEachWindow(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		ranks := make([]int64, random.IntN(60))
		for i := range ranks {
			ranks[i] = random.Int64N(12)
		}
		window := random.IntN(30)
		sum, pairs := 0, 0
		for j := range ranks {
			for i := range j {
				if window == 0 || i/window == j/window {
					sum += cmp.Compare(ranks[j], ranks[i])
					pairs++
				}
			}
		}
		if got, want := RAS(ranks, window), float64(sum)/float64(max(pairs, 1)); got != want {
			t.Fatalf("RAS(%v, %d) = %v, want %v", ranks, window, got, want)
		}
	}
}

func TestTrueTimeChainsOverlaps(t *testing.T) {
	got := TrueTime([]Interval{{20, 30}, {-9, -5}, {0, 10}, {2, 3}, {10, 21}, {31, 32}})
	if want := []int64{1, 0, 1, 1, 1, 2}; !slices.Equal(got, want) {
		t.Fatalf("ranks %v, want %v", got, want)
	}
}
