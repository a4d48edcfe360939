package core_test

import (
	"math"
	"reflect"
	"slices"
	"testing"

	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

func TestProbabilityIsAlgorithm1(t *testing.T) {
	for seed := range scaled(500) {
		random := newRandom(seed)
		sc := newScenario(random)
		model := newModel(t, sc.threshold, sc.clocks, nil)
		for _, ti := range sc.timestamps[0] {
			for _, tj := range sc.timestamps[1] {
				want := paper.Probability(sc.event(0, ti).Timestamp, sc.event(1, tj).Timestamp, sc.clocks[0].Window, sc.clocks[1].Window)
				if got := model.Probability(0, ti, 1, tj); got != want {
					t.Fatalf("seed %d: %v, want %v", seed, got, want)
				}
			}
		}
	}
}

func TestLargeWindowsKeepExactEdgesAndCloseConfidence(t *testing.T) {
	for seed := range scaled(6) {
		random := newRandom(seed)
		a, b := multimodal(random, 700, 1e6), multimodal(random, 301, 1e6)
		differences := paper.Precompute([][]int64{a, b})[0][1]
		model := newModel(t, 0.5, plainClocks(a, b), nil)
		edge := differences[len(differences)/2]
		for _, gap := range []int64{edge, edge + 1, edge + 1e4, edge + 1e5, edge + 4e5} {
			s := newLive(t, core.Config{Clients: 2}, model)
			push(t, s, 0, epoch)
			push(t, s, 1, epoch+gap)
			s.Leave(0)
			s.Leave(1)
			released, want := release(s), paper.Probability(0, gap, a, b)
			if won := released[0].Client == 0 && released[0].Last; won != (want > 0.5) {
				t.Fatalf("seed %d: %+v at probability %v", seed, released, want)
			} else if won && math.Abs(float64(released[1].Confidence)-want) > 0.008 {
				t.Fatalf("seed %d: confidence %v, want %v", seed, released[1].Confidence, want)
			}
		}
	}
}

func TestAModelBuiltOnAnotherEqualsAFreshOne(t *testing.T) {
	random := newRandom(1)
	clocks, model := make([]core.Clock, 6), newModel(t, 0.5, nil, nil)
	for round := range uint64(300) {
		clock := &clocks[random.IntN(len(clocks))]
		clock.Offset, clock.Window = random.Int64N(50), pick(random, nil, clock.Window, multimodal(random, 6, 100))
		threshold := pick(random, 0.5, 0.5, 0.5, 0.7)
		model = newModel(t, threshold, clocks, model)
		empty := newModel(t, threshold, nil, nil)
		for empty.Epoch() <= round {
			empty = newModel(t, threshold, nil, empty)
		}
		if fresh := newModel(t, threshold, clocks, empty); !reflect.DeepEqual(model, fresh) || model.Epoch() != round+2 {
			t.Fatalf("round %d:\n%+v, want\n%+v", round, model, fresh)
		}
	}
}

func TestAModelKeepsItsOwnWindows(t *testing.T) {
	window := []int64{3, 1, 2}
	model := newModel(t, 0.5, plainClocks(nil, window), nil)
	window[0] = 99
	if got := model.Clock(1).Window; !slices.Equal(got, []int64{3, 1, 2}) {
		t.Errorf("window %v", got)
	}
	for _, client := range []int{-1, 0, 2} {
		if got := model.Clock(client); got.Window != nil {
			t.Errorf("client %d has clock %v", client, got)
		}
	}
}

func TestBadModelsAreRefused(t *testing.T) {
	for _, threshold := range []float64{-0.1, 1, math.NaN()} {
		if _, err := core.NewModel(threshold, nil, nil); err == nil {
			t.Errorf("threshold %v passed", threshold)
		}
	}
	oneIf := []int64{0}
	for _, clock := range []core.Clock{
		{Anchor: math.MinInt64, Window: oneIf}, {Offset: math.MaxInt64, Window: oneIf}, {Drift: -1 << 40, Window: oneIf}, {Window: []int64{epoch}},
	} {
		if _, err := core.NewModel(0.5, []core.Clock{clock}, nil); err == nil {
			t.Errorf("%+v passed", clock)
		}
	}
}
