package core_test

import (
	"cmp"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

const epoch = 1_797_724_800_000_000_000

var dice = [][]int64{{2, 4, 9}, {1, 6, 8}, {3, 5, 7}}

// scaled cuts a number of seeds, or of things that they must turn up, for short tests.
func scaled(count int) int {
	if testing.Short() {
		return (count + 4) / 5
	}
	return count
}

func newRandom(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 7)) }

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// multimodal returns corrections in three narrow clusters somewhere within width.
func multimodal(random *rand.Rand, size int, width int64) []int64 {
	modes := []int64{random.Int64N(width), random.Int64N(width), random.Int64N(width)}
	window := make([]int64, size)
	for i := range window {
		window[i] = pick(random, modes...) + random.Int64N(width/10+1) - width/2
	}
	return window
}

func plainClocks(windows ...[]int64) []core.Clock {
	clocks := make([]core.Clock, len(windows))
	for i, window := range windows {
		clocks[i].Window = window
	}
	return clocks
}

func newModel(t testing.TB, threshold float64, clocks []core.Clock, previous *core.Model) *core.Model {
	t.Helper()
	model, err := core.NewModel(threshold, clocks, previous)
	if err != nil {
		t.Fatal(err)
	}
	return model
}

// newLive returns a sequencer that every client has joined.
func newLive(t testing.TB, config core.Config, model *core.Model) *core.Sequencer {
	t.Helper()
	s, err := core.New(config, model)
	if err != nil {
		t.Fatal(err)
	}
	for client := range config.Clients {
		s.Join(client)
	}
	return s
}

func push(t testing.TB, s *core.Sequencer, client int, timestamps ...int64) {
	for _, timestamp := range timestamps {
		if err := s.Push(client, timestamp); err != nil {
			t.Fatalf("client %d at %d: %v", client, timestamp, err)
		}
	}
}

func release(s *core.Sequencer) []core.Ranked { return s.Release(make([]core.Ranked, 0, s.Pending())) }

func splitBatches(released []core.Ranked) (batches [][]core.Ranked) {
	start := 0
	for i, event := range released {
		if event.Last {
			batches, start = append(batches, released[start:i+1]), i+1
		}
	}
	return batches
}

// scenario is a small random case, dense in cycles, ties and equal timestamps.
type scenario struct {
	threshold   float64
	clocks      []core.Clock
	timestamps  [][]int64 // by client, ascending
	differences paper.Differences
}

func newScenario(random *rand.Rand) scenario {
	sc := scenario{threshold: pick(random, 0.5, 0.5, 0.5, 0.5, 0, 0.1, 1.0/3, 0.49, 0.6, 0.75, 0.99)}
	start, width := pick[int64](random, -50, epoch), pick[int64](random, 3, 10, 40, 400)
	useDice, span := random.IntN(4) == 0, width*pick[int64](random, 1, 2, 10)
	var windows [][]int64
	for client := range 2 + random.IntN(8) {
		clock := core.Clock{Anchor: start + 7, Window: multimodal(random, 1+random.IntN(8), width)}
		if useDice {
			clock.Window = dice[client%3]
		}
		if random.IntN(3) == 0 {
			clock.Offset, clock.Drift = pick[int64](random, -3, 37e9), random.Int64N(1<<37)-1<<36
		}
		timestamps := make([]int64, random.IntN(8))
		for i := range timestamps {
			timestamps[i] = start - clock.Offset + random.Int64N(span)
		}
		clock.Anchor -= clock.Offset
		slices.Sort(timestamps)
		sc.clocks, sc.timestamps, windows = append(sc.clocks, clock), append(sc.timestamps, timestamps), append(windows, clock.Window)
	}
	sc.differences = paper.Precompute(windows)
	return sc
}

// event applies offset and drift in arithmetic of its own, since the paper has neither.
func (sc scenario) event(client int, timestamp int64) paper.Event {
	clock := sc.clocks[client]
	drift := new(big.Int).Mul(big.NewInt(timestamp-clock.Anchor), big.NewInt(clock.Drift))
	return paper.Event{Client: client, Timestamp: timestamp + clock.Offset + drift.Rsh(drift, 40).Int64()}
}

func (sc scenario) events(timestamps [][]int64) (events []paper.Event) {
	for client := range timestamps {
		for _, timestamp := range timestamps[client] {
			events = append(events, sc.event(client, timestamp))
		}
	}
	return events
}

func (sc scenario) eventsOf(batch []core.Ranked) (events []paper.Event) {
	for _, event := range batch {
		events = append(events, sc.event(int(event.Client), event.Timestamp))
	}
	slices.SortFunc(events, func(a, b paper.Event) int {
		return cmp.Or(cmp.Compare(a.Client, b.Client), cmp.Compare(a.Timestamp, b.Timestamp))
	})
	return events
}

func (sc scenario) beats(x, y paper.Event) bool {
	return sc.differences.Query(x, y) > sc.threshold && sc.differences.Query(y, x) <= sc.threshold
}

// firstBatch returns the oracle's first batch, sorted like eventsOf.
func (sc scenario) firstBatch(timestamps [][]int64) (batch []paper.Event) {
	events := sc.events(timestamps)
	if len(events) == 0 {
		return nil
	}
	for _, i := range sc.differences.Order(events, sc.threshold)[0] {
		batch = append(batch, events[i])
	}
	return batch
}

// play delivers the events and heartbeats in a random interleaving, then ends every client.
// After each step it calls step with the client and timestamp, and whether that was an event.
func (sc scenario) play(t *testing.T, random *rand.Rand, s *core.Sequencer, step func(client int, timestamp int64, isEvent bool)) {
	remaining := slices.Clone(sc.timestamps)
	for open := random.Perm(len(remaining)); len(open) > 0; {
		i := random.IntN(len(open))
		switch client := open[i]; {
		case len(remaining[client]) == 0:
			s.Heartbeat(client, 2*epoch)
			step(client, 2*epoch, false)
			open = slices.Delete(open, i, i+1)
		case random.IntN(2) == 0:
			timestamp := remaining[client][0] - random.Int64N(4)
			s.Heartbeat(client, timestamp)
			step(client, timestamp, false)
		default:
			timestamp := remaining[client][0]
			remaining[client] = remaining[client][1:]
			push(t, s, client, timestamp)
			step(client, timestamp, true)
		}
	}
}

// run plays the scenario with releases, and swaps to the same model, at random moments.
func (sc scenario) run(t *testing.T, random *rand.Rand, config core.Config) (released []core.Ranked) {
	config.Clients = len(sc.clocks)
	model := newModel(t, sc.threshold, sc.clocks, nil)
	s := newLive(t, config, model)
	sc.play(t, random, s, func(int, int64, bool) {
		if random.IntN(20) == 0 {
			s.SetModel(model)
		}
		released = append(released, s.Release(make([]core.Ranked, 0, random.IntN(12)))...)
	})
	released = append(released, release(s)...)
	sc.checkDelivery(t, released)
	return released
}

// checkDelivery wants each event once, in its client's order.
func (sc scenario) checkDelivery(t *testing.T, released []core.Ranked) {
	t.Helper()
	got := make([][]int64, len(sc.clocks))
	for _, event := range released {
		got[event.Client] = append(got[event.Client], event.Timestamp)
	}
	if !slices.EqualFunc(got, sc.timestamps, slices.Equal) {
		t.Fatalf("released %v, pushed %v", got, sc.timestamps)
	}
}
