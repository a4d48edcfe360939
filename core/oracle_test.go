package core_test

import (
	"cmp"
	"math"
	"slices"
	"testing"

	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

func TestAnyInterleavingGivesThePapersBatches(t *testing.T) {
	shared := 0
	for seed := range scaled(4000) {
		random := newRandom(seed)
		sc := newScenario(random)
		got := splitBatches(sc.run(t, random, core.Config{Queue: pick(random, 0, 7)}))
		events := sc.events(sc.timestamps)
		want := sc.differences.Order(events, sc.threshold)
		for rank, batch := range got {
			if !slices.EqualFunc(sc.eventsOf(batch), want[rank], func(e paper.Event, i int) bool { return e == events[i] }) {
				t.Fatalf("seed %d: batch %d is %v, want %v of %v", seed, rank, batch, want[rank], events)
			}
			if !slices.IsSortedFunc(batch, func(a, b core.Ranked) int { return cmp.Compare(a.Corrected, b.Corrected) }) {
				t.Fatalf("seed %d: batch %v is not listed by corrected time", seed, batch)
			}
			confidence := sc.confidence(got, rank)
			for _, event := range batch {
				if event.Confidence != confidence || event.Forced || event.Late {
					t.Fatalf("seed %d: %+v, want confidence %v and no flag", seed, event, confidence)
				}
			}
			shared += min(len(batch)-1, 1)
		}
	}
	if shared < scaled(4000) {
		t.Fatalf("only %d batches had a cycle or tie", shared)
	}
}

func (sc scenario) confidence(batches [][]core.Ranked, rank int) float32 {
	if rank == 0 {
		return 1
	}
	x, y := sc.eventsOf(batches[rank-1][len(batches[rank-1])-1:])[0], sc.eventsOf(batches[rank][:1])[0]
	if x.Client == y.Client {
		return 1
	}
	return float32(paper.Probability(x.Timestamp, y.Timestamp, sc.clocks[x.Client].Window, sc.clocks[y.Client].Window))
}

func TestABatchGoesAsSoonAsItBeatsEveryOtherWatermark(t *testing.T) {
	for seed := range scaled(600) {
		random := newRandom(seed)
		sc := newScenario(random)
		s := newLive(t, core.Config{Clients: len(sc.clocks)}, newModel(t, sc.threshold, sc.clocks, nil))
		pending, watermarks := make([][]int64, len(sc.clocks)), slices.Repeat([]int64{-epoch}, len(sc.clocks))
		isFinal := func(batch []paper.Event) bool {
			for _, event := range batch {
				for client, watermark := range watermarks {
					if client != event.Client && !sc.beats(event, sc.event(client, watermark)) {
						return false
					}
				}
			}
			return len(batch) > 0
		}
		sc.play(t, random, s, func(client int, timestamp int64, isEvent bool) {
			watermarks[client] = max(watermarks[client], timestamp)
			if isEvent {
				pending[client] = append(pending[client], timestamp)
			}
			for _, batch := range splitBatches(release(s)) {
				if !isFinal(sc.eventsOf(batch)) {
					t.Fatalf("seed %d: %v went too soon", seed, batch)
				}
				for _, event := range batch {
					pending[event.Client] = pending[event.Client][1:]
				}
			}
			if batch := sc.firstBatch(pending); isFinal(batch) {
				t.Fatalf("seed %d: %v is final, yet held", seed, batch)
			}
		})
	}
}

func TestLimitsCutOnlyOversizedBatchesAndAlwaysInTheSamePlace(t *testing.T) {
	cuts := 0
	for seed := range scaled(1200) {
		random := newRandom(seed)
		sc := newScenario(random)
		config := core.Config{Queue: 8, MaxBatch: random.IntN(7), MaxSpan: pick[int64](random, 0, 1, 5, 50)}
		released := sc.run(t, random, config)
		if again := sc.run(t, random, config); !slices.Equal(released, again) {
			t.Fatalf("seed %d: two interleavings differ:\n%v\n%v", seed, released, again)
		}
		exceeds := func(batch []core.Ranked) bool {
			byTime := func(a, b core.Ranked) int { return cmp.Compare(a.Corrected, b.Corrected) }
			span := slices.MaxFunc(batch, byTime).Corrected - slices.MinFunc(batch, byTime).Corrected
			return config.MaxBatch > 0 && len(batch) > config.MaxBatch || config.MaxSpan > 0 && span > config.MaxSpan
		}
		pending := slices.Clone(sc.timestamps)
		for _, batch := range splitBatches(released) {
			natural := sc.firstBatch(pending)
			if exceeds(batch) || batch[0].Forced != exceeds(firstOfEachClient(released, natural)) {
				t.Fatalf("seed %d: %+v under %+v, where the paper has %v", seed, batch, config, natural)
			}
			released = released[len(batch):]
			if batch[0].Forced {
				cuts++
				if slices.ContainsFunc(released, func(e core.Ranked) bool { return e.Corrected < batch[len(batch)-1].Corrected }) {
					t.Fatalf("seed %d: the cut %v passed over an earlier event", seed, batch)
				}
			} else if !slices.Equal(sc.eventsOf(batch), natural) {
				t.Fatalf("seed %d: unforced batch %v, want %v", seed, batch, natural)
			}
			for _, event := range batch {
				pending[event.Client] = pending[event.Client][1:]
			}
		}
	}
	if cuts < scaled(1000) {
		t.Fatalf("only %d cuts", cuts)
	}
}

// firstOfEachClient picks from released as many events of each client as there are in events.
func firstOfEachClient(released []core.Ranked, events []paper.Event) (picked []core.Ranked) {
	wanted := map[int]int{}
	for _, event := range events {
		wanted[event.Client]++
	}
	for _, event := range released {
		if wanted[int(event.Client)] > 0 {
			wanted[int(event.Client)]--
			picked = append(picked, event)
		}
	}
	return picked
}

func TestReachBoundsTheWait(t *testing.T) {
	for seed := range scaled(1500) {
		random := newRandom(seed)
		sc := newScenario(random)
		model := newModel(t, sc.threshold, sc.clocks, nil)
		s := newLive(t, core.Config{Clients: len(sc.clocks), MaxBatch: random.IntN(9), MaxSpan: 1 + random.Int64N(9)}, model)
		pending := make([][]int64, len(sc.clocks))
		sc.play(t, random, s, func(client int, timestamp int64, isEvent bool) {
			if isEvent {
				pending[client] = append(pending[client], timestamp)
			}
			for _, event := range release(s) {
				pending[event.Client] = pending[event.Client][1:]
			}
			lowest := int64(math.MaxInt64)
			for client := range pending {
				lowest = min(lowest, s.Watermark(client))
			}
			for client, timestamps := range pending {
				if len(timestamps) > 0 && lowest > model.Corrected(client, timestamps[0])+s.Reach() {
					t.Fatalf("seed %d: client %d is held beyond the reach", seed, client)
				}
			}
		})
	}
}

func TestAnEventIsLateExactlyIfAReleasedOneDoesNotBeatIt(t *testing.T) {
	lateEvents := 0
	for seed := range scaled(2000) {
		random := newRandom(seed)
		sc := newScenario(random)
		s := newLive(t, core.Config{Clients: len(sc.clocks)}, newModel(t, sc.threshold, sc.clocks, nil))
		var released []core.Ranked
		sc.play(t, random, s, func(int, int64, bool) {
			pick(random, s.Join, s.Leave, s.Leave)(random.IntN(len(sc.clocks)))
			for _, batch := range splitBatches(release(s)) {
				for _, event := range batch {
					overtaken := slices.ContainsFunc(released, func(e core.Ranked) bool {
						return !e.Late && e.Client != event.Client &&
							!sc.beats(sc.event(int(e.Client), e.Timestamp), sc.event(int(event.Client), event.Timestamp))
					})
					if event.Late != overtaken || event.Late && len(batch) > 1 {
						t.Fatalf("seed %d: %+v in %v after %v", seed, event, batch, released)
					}
					if event.Late {
						lateEvents++
					}
				}
				released = append(released, batch...)
			}
		})
		sc.checkDelivery(t, released)
	}
	if lateEvents < scaled(1000) {
		t.Fatalf("only %d late events", lateEvents)
	}
}

func TestNothingIsLostOrReorderedThroughSwapsAndChurn(t *testing.T) {
	for seed := range scaled(1500) {
		random := newRandom(seed)
		sc := newScenario(random)
		clocks, model := slices.Clone(sc.clocks), newModel(t, sc.threshold, sc.clocks, nil)
		s := newLive(t, core.Config{Clients: len(clocks), Queue: 7, MaxBatch: 4, MaxSpan: 20}, model)
		var released []core.Ranked
		sc.play(t, random, s, func(int, int64, bool) {
			client := random.IntN(len(clocks))
			if random.IntN(4) == 0 {
				clocks[client].Offset += random.Int64N(200) - 100
				clocks[client].Window = multimodal(random, 4, 30)
				model = newModel(t, sc.threshold, clocks, model)
				s.SetModel(model)
			}
			pick(random, s.Join, s.Join, s.Leave)(client)
			if random.IntN(9) == 0 && s.Watermark(client) < epoch*3/2 {
				s.Reset(client)
			}
			released = append(released, s.Release(make([]core.Ranked, 0, random.IntN(6)))...)
		})
		sc.checkDelivery(t, append(released, release(s)...))
	}
}
