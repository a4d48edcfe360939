package core_test

import (
	"slices"
	"testing"

	"example.com/tommy/core"
)

// stream orders a long seeded load in bursts, and returns what each burst released.
func stream(t *testing.T, seed int, prepare func(*core.Sequencer)) (bursts [][]core.Ranked) {
	random := newRandom(seed)
	clients, width := 2+random.IntN(40), pick[int64](random, 5, 300, 1000, 8000, 16000, 40000)
	clocks := make([]core.Clock, clients)
	for i := range clocks {
		clocks[i] = core.Clock{Anchor: epoch, Drift: random.Int64N(1 << 26), Window: multimodal(random, pick(random, 1, 2, 31, 32, 33, 63, 64, 64, 65), width)}
	}
	config := core.Config{Clients: clients, Queue: 2048, MaxBatch: pick(random, 3, 40, 256), MaxSpan: pick(random, width/4+1, 100*width)}
	s := newLive(t, config, newModel(t, pick(random, 0.5, 0.5, 0.5, 0.4, 0.7), clocks, nil))
	prepare(s)
	now, gap := int64(epoch), 1+width/pick[int64](random, 1, 5, 20)
	for range 12 {
		for range random.IntN(300) {
			now += random.Int64N(gap + 1)
			push(t, s, random.IntN(clients), now)
		}
		var burst []core.Ranked
		for size := -1; size < len(burst); {
			size = len(burst)
			burst = append(burst, s.Release(make([]core.Ranked, 0, 256+random.IntN(2)*seed))...)
		}
		bursts = append(bursts, burst)
		random = newRandom(seed*100 + len(bursts)) // the number of calls above may differ
		pick(random, s.Join, s.Join, s.Leave)(random.IntN(clients))
	}
	return bursts
}

// sameBursts allows one difference: among exact ties, the moment at which a batch is found to be
// over its limit depends on which is looked at first. The runs cannot be compared beyond that.
func sameBursts(a, b [][]core.Ranked) bool {
	for i := range a {
		shorter, longer := a[i], b[i]
		if len(shorter) > len(longer) {
			shorter, longer = longer, shorter
		}
		if same := slices.Equal(shorter, longer[:len(shorter)]); !same || len(shorter) < len(longer) {
			return same && longer[len(shorter)].Forced
		}
	}
	return true
}

func TestRunsReleaseWhatTheGeneralMethodDoesAtTheSameMoment(t *testing.T) {
	for seed := range 150 {
		if !sameBursts(stream(t, seed, func(*core.Sequencer) {}), stream(t, seed, (*core.Sequencer).WithoutRuns)) {
			t.Fatalf("seed %d", seed)
		}
	}
}

func TestVectorCodeEqualsPortableCode(t *testing.T) {
	var withVectors [100][][]core.Ranked
	for seed := range withVectors {
		withVectors[seed] = stream(t, seed, func(*core.Sequencer) {})
	}
	if !core.WithoutVectors(t) {
		t.Skip("this processor has no AVX-512, so only the portable code ever runs")
	}
	for seed, want := range withVectors {
		if !sameBursts(stream(t, seed, func(*core.Sequencer) {}), want) {
			t.Fatalf("seed %d", seed)
		}
	}
}
