package core_test

import (
	"math"
	"slices"
	"testing"

	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

// The oracle orders what is pending by the paper's algorithms, and raises each watermark to the floor.
func TestAFloorReleasesWhatThePaperWouldWithItUnderEachWatermark(t *testing.T) {
	byFloor, late, slow := 0, 0, 0
	for seed := range scaled(1500) {
		random := newRandom(seed)
		sc := newScenario(random)
		for i := range sc.clocks {
			sc.clocks[i].Drift = 0 // so that each corrected time is that of one timestamp
		}
		model := newModel(t, sc.threshold, sc.clocks, nil)
		s := newLive(t, core.Config{Clients: len(sc.clocks)}, model)
		pending, watermarks := make([][]int64, len(sc.clocks)), slices.Repeat([]int64{-epoch}, len(sc.clocks))
		var released []paper.Event
		floor, highest := int64(-epoch), int64(-epoch)
		isFinal := func(batch []paper.Event, floor int64) bool {
			for _, event := range batch {
				for client, watermark := range watermarks {
					raised := max(watermark, floor-model.Corrected(client, 0))
					if client != event.Client && !sc.beats(event, sc.event(client, raised)) {
						return false
					}
				}
			}
			return len(batch) > 0
		}
		sc.play(t, random, s, func(client int, timestamp int64, isEvent bool) {
			watermarks[client] = max(watermarks[client], timestamp)
			event := sc.event(client, timestamp)
			overtaken := isEvent && slices.ContainsFunc(released, func(e paper.Event) bool { return e.Client != client && !sc.beats(e, event) })
			if isEvent && !overtaken {
				pending[client] = append(pending[client], timestamp)
				if model.Corrected(client, timestamp) < highest {
					slow++
				}
			}
			if isEvent && random.IntN(2) == 0 {
				floor = model.Corrected(client, timestamp) + random.Int64N(20) - 5
				highest = max(highest, floor)
			}
			got, next := s.ReleaseBy(make([]core.Ranked, 0, s.Pending()), floor)
			if overtaken != (len(got) > 0 && got[0].Late) {
				t.Fatalf("seed %d: %v overtaken: %v, and %+v is released", seed, event, overtaken, got)
			}
			if overtaken {
				got = got[1:]
				late++
			}
			for _, batch := range splitBatches(got) {
				want := sc.firstBatch(pending)
				if !slices.Equal(sc.eventsOf(batch), want) || !isFinal(want, floor) || batch[0].Late {
					t.Fatalf("seed %d: %+v went at floor %d, where the paper has %v", seed, batch, floor, want)
				}
				if released = append(released, want...); !isFinal(want, -epoch) {
					byFloor++
				}
				for _, event := range batch {
					pending[event.Client] = pending[event.Client][1:]
				}
			}
			if batch := sc.firstBatch(pending); isFinal(batch, floor) || next <= floor || (next == math.MaxInt64) != (len(batch) == 0) {
				t.Fatalf("seed %d: %v is held at floor %d, until %d", seed, batch, floor, next)
			}
		})
	}
	if least := scaled(1000); byFloor < least || late < least || slow < least {
		t.Fatalf("only %d batches went by the floor, %d events were late, and %d slow but in time", byFloor, late, slow)
	}
}

func TestAFloorGivesTheSameBatchesInLongRuns(t *testing.T) {
	random := newRandom(1)
	const clients = 40
	clocks := make([]core.Clock, clients)
	for i := range clocks {
		clocks[i].Window = multimodal(random, 16, 300)
	}
	model := newModel(t, 0.5, clocks, nil)
	floored, patient := newLive(t, core.Config{Clients: clients}, model), newLive(t, core.Config{Clients: clients}, model)
	var got []core.Ranked
	for now := int64(epoch); now < epoch+4_000_000; now += random.Int64N(200) {
		client := random.IntN(clients - 1) // the last is silent
		push(t, floored, client, now)
		push(t, patient, client, now)
		if random.IntN(300) == 0 {
			released, _ := floored.ReleaseBy(make([]core.Ranked, 0, 1024), now-1000)
			got = append(got, released...)
		}
	}
	for client := range clients {
		patient.Leave(client)
	}
	if want := release(patient); len(got) < len(want)*9/10 || !slices.Equal(got, want[:len(got)]) {
		t.Fatalf("the %d events released by the floor are not the start of the %d", len(got), len(want))
	}
}

func TestPushLateFlagsAnEventUnlessAnEarlierOneHoldsItsPlace(t *testing.T) {
	s := newLive(t, core.Config{Clients: 2}, newModel(t, 0.5, plainClocks([]int64{0}, []int64{0}), nil))
	for i, push := range []func(int, int64) error{s.PushLate, s.Push, s.PushLate} {
		if err := push(0, int64(10+i)); err != nil {
			t.Fatal(err)
		}
	}
	if got := release(s); len(got) != 1 || !got[0].Late {
		t.Fatalf("before the other's watermark: %+v", got)
	}
	s.Heartbeat(1, 20)
	if got := release(s); len(got) != 2 || got[0].Late || got[1].Late {
		t.Fatalf("after it: %+v", got)
	}
}
