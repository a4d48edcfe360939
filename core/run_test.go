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
		clocks[i] = core.Clock{Anchor: epoch, Drift: random.Int64N(1 << 26), Window: multimodal(random, pick(random, 1, 2, 31, 32, 33, 63, 64, 64, 64+seed%2), width)}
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
	for seed := range scaled(150) {
		if !sameBursts(stream(t, seed, func(*core.Sequencer) {}), stream(t, seed, (*core.Sequencer).WithoutRuns)) {
			t.Fatalf("seed %d", seed)
		}
	}
}

// roughStream is like stream, with what makes runs hard: many clients, long silences, crowds at
// one instant, backlogs, and a model that loses clocks.
func roughStream(t *testing.T, seed int, prepare func(*core.Sequencer)) (bursts [][]core.Ranked) {
	random := newRandom(seed)
	clients, width := pick(random, 1, 3, 20, 20, 70), pick[int64](random, 1, 300, 300, 90_000)
	if seed == 0 {
		clients, width = 1100, 1
	}
	clocks := make([]core.Clock, clients)
	for i := range clocks {
		clocks[i].Window = multimodal(random, 1+random.IntN(5), width)
	}
	model := newModel(t, 0.5, clocks, nil)
	s := newLive(t, core.Config{Clients: clients, Queue: pick(random, 0, 8000), MaxBatch: pick(random, 0, 64)}, model)
	prepare(s)
	now := int64(epoch)
	for round := range 5 {
		gap, silence, packed := width*pick[int64](random, 0, 1, 1, 4), pick[int64](random, 0, 1e7, 1e13), pick(random, 1, 1, 3, 20, 60)
		for range random.IntN(1500) / packed {
			if now += random.Int64N(gap + 1); random.IntN(200) == 0 {
				now += silence
			}
			push(t, s, random.IntN(clients), slices.Repeat([]int64{now}, packed)...)
		}
		for client := range clients * random.IntN(2) {
			s.Heartbeat(client, now)
		}
		if round == 3 {
			s.SetModel(newModel(t, 0.5, clocks[:clients/2], model))
		}
		bursts = append(bursts, release(s))
		s.SetModel(model)
	}
	return bursts
}

func TestRunsAgreeWithTheGeneralMethodUnderRoughLoad(t *testing.T) {
	for seed := range scaled(150) {
		if !sameBursts(roughStream(t, seed, func(*core.Sequencer) {}), roughStream(t, seed, (*core.Sequencer).WithoutRuns)) {
			t.Fatalf("seed %d", seed)
		}
	}
}

func TestVectorCodeEqualsPortableCode(t *testing.T) {
	streams := func() (all [][][]core.Ranked) {
		for seed := range scaled(100) {
			all = append(all, stream(t, seed, func(*core.Sequencer) {}))
		}
		return all
	}
	best := streams()
	core.WithoutAVX512(t)
	withAVX2 := streams()
	if !core.WithoutVectors(t) {
		t.Skip("this processor has no AVX2, so only the portable code ever runs")
	}
	for seed, portable := range streams() {
		if !sameBursts(portable, best[seed]) || !sameBursts(portable, withAVX2[seed]) {
			t.Fatalf("seed %d", seed)
		}
	}
}
