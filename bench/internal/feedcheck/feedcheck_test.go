package feedcheck

import (
	"math"
	"slices"
	"testing"
	"time"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
)

const start = 1_800_000_000_000_000_000

func steady(events uint64) workload.Config {
	config := workload.Default()
	config.Load, config.Clients, config.Events = workload.Steady, 4, events
	return config
}

// perfect returns the events in true order, as a sequencer without error or delay would.
func perfect(config workload.Config) (events []client.Event) {
	schedule, numbers := config.Schedule(start), map[uint16]uint64{}
	for truth, ok := schedule.Next(); ok; truth, ok = schedule.Next() {
		numbers[truth.Client]++
		event := client.Event{
			Client: truth.Client, Number: numbers[truth.Client], Timestamp: truth.Time + 1e9,
			Corrected: truth.Time, Arrival: truth.Time, Payload: make([]byte, config.Payload),
		}
		workload.PutPayload(event.Payload, truth, event.Number, event.Timestamp)
		events = append(events, event)
	}
	return events
}

func judge(config workload.Config, events []client.Event, batchSize int) Findings {
	auditor, rank := New(config), uint64(0)
	for batch := range slices.Chunk(events, batchSize) {
		auditor.Add(client.Batch{Rank: rank, Events: batch}, batch[0].Corrected+int64(time.Millisecond))
		rank++
	}
	return auditor.Findings()
}

func TestEachFaultIsCaught(t *testing.T) {
	type events = []client.Event
	for name, test := range map[string]struct {
		spoil func(events) events
		want  Counts
	}{
		"none":            {func(e events) events { return e }, Counts{Delivered: 100}},
		"lost":            {func(e events) events { return slices.Delete(e, 9, 10) }, Counts{Delivered: 99}},
		"last lost":       {func(e events) events { return e[:99] }, Counts{Delivered: 99}},
		"doubled":         {func(e events) events { return append(e, e[9]) }, Counts{Delivered: 100, Duplicates: 1}},
		"lost, doubled":   {func(e events) events { e[9] = e[8]; return e }, Counts{Delivered: 99, Duplicates: 1}},
		"reordered":       {func(e events) events { e[9], e[13] = e[13], e[9]; return e }, Counts{Delivered: 100, Reordered: 1}},
		"merely unfair":   {func(e events) events { e[9], e[10] = e[10], e[9]; return e }, Counts{Delivered: 100}},
		"payload changed": {func(e events) events { e[9].Payload[31]++; return e }, Counts{Delivered: 99, Corrupt: 1}},
		"payload cut":     {func(e events) events { e[9].Payload = e[9].Payload[:24]; return e }, Counts{Delivered: 99, Corrupt: 1}},
		"payload empty":   {func(e events) events { e[9].Payload = nil; return e }, Counts{Delivered: 99, Corrupt: 1}},
		"wrong client":    {func(e events) events { e[9].Client++; return e }, Counts{Delivered: 99, Corrupt: 1}},
		"wrong number":    {func(e events) events { e[9].Number++; return e }, Counts{Delivered: 99, Corrupt: 1}},
		"wrong timestamp": {func(e events) events { e[9].Timestamp++; return e }, Counts{Delivered: 99, Corrupt: 1}},
		"never sent":      {func(events) events { return perfect(steady(101)) }, Counts{Delivered: 100, Corrupt: 1}},
		"late":            {func(e events) events { e[9].Late = true; return e }, Counts{Delivered: 100, Late: 1}},
	} {
		got := judge(steady(100), test.spoil(perfect(steady(100))), 1).Counts
		if got.Batches = 0; got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}

func TestEachMethodIsScoredByItsOwnOrder(t *testing.T) {
	config := steady(260)
	config.Jitter, config.DriftPPM = 0, 0
	events := perfect(config)
	for i := range events {
		events[i].Arrival = -events[i].Arrival
	}
	got := judge(config, events, 1)
	if want := (Scores{Tommy: 1, FIFO: -1, Timestamp: 1, TrueTime: 1}); got.RAS != want || got.Scored != 260 {
		t.Errorf("exact clocks: %+v over %d events, want %+v", got.RAS, got.Scored, want)
	}
	if latency := got.Latency.P50; latency < time.Millisecond || latency > 1002*time.Microsecond {
		t.Errorf("median latency %v, want 1ms", latency)
	}

	// Five batches of five leave 50 of a group's 300 pairs tied.
	config = steady(250)
	config.Jitter = 100 * time.Microsecond
	noisy := judge(config, perfect(config), 5).RAS
	if math.Abs(noisy.Tommy-250.0/300) > 1e-9 || noisy.FIFO != 1 || noisy.TrueTime != 0 || noisy.Timestamp > 0.99 {
		t.Errorf("noisy probes: %+v", noisy)
	}
}

func TestGroupsReuseTheRing(t *testing.T) {
	config := steady(Span*openGroups + 1010)
	if got := judge(config, perfect(config), 1); got.Scored != config.Events || got.RAS.Tommy != 1 {
		t.Errorf("scored %d of %d events: %+v", got.Scored, config.Events, got.RAS)
	}
}

func TestSteppedClockIsAsGoodAsOneProbe(t *testing.T) {
	config := workload.Default()
	config.DriftPPM = 0
	clock := newSteppedClock(config, 1)
	var squares float64
	for i := range int64(1000) {
		at := start + i*stepInterval
		wrong := float64(clock.read(at) - at)
		squares += wrong * wrong
	}
	// Half the difference of two exponentials has σ = mean/√2, and a step is the difference of two such.
	jitter := float64(config.Jitter)
	if spread := math.Sqrt(squares / 1000); math.Abs(spread/(jitter/math.Sqrt2)-1) > 0.15 {
		t.Errorf("the clock is %.0f ns off", spread)
	}
	if math.Abs(float64(clock.sigma)/jitter-1) > 0.25 {
		t.Errorf("σ of the steps is %d ns", clock.sigma)
	}
}

func TestAChangeOfClockIsCountedAndChangesNoScore(t *testing.T) {
	config := steady(100)
	events, auditor := perfect(config), New(config)
	want := judge(config, events, 1)
	auditor.ExpectClocks([]time.Duration{0, 3 * time.Second, 6 * time.Second})
	for i, event := range events {
		skew, now := int64(6*time.Second), event.Corrected
		if i >= 60 { // within a group
			skew, now = int64(3*time.Second), now+int64(400*time.Millisecond)
		}
		event.Corrected, event.Arrival = event.Corrected+skew, event.Arrival+skew
		auditor.Add(client.Batch{Rank: uint64(i), Events: []client.Event{event}}, now)
	}
	got := auditor.Findings()
	if got.RAS != want.RAS || got.Failovers != 1 || want.Failovers != 0 || got.MaxPause != 400.01 {
		t.Errorf("got %+v, and on one clock %+v", got, want)
	}
}
