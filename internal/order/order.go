// Package order runs the core over files of events and corrections, without batch limits.
package order

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"example.com/tommy/core"
)

const (
	// maxClients keeps the table of edge numbers within 135 MB.
	maxClients = 4096
	// maxSpread is the core's range for corrections, once their common part is an offset.
	maxSpread = 100_000_000_000_000_000
)

// Event is one row of an events file.
type Event struct {
	ID, Client string
	Timestamp  int64
	Line       int
}

// Placed is an event with its best estimate of true time.
type Placed struct {
	*Event
	Corrected int64
}

// Batch is a set of events whose order among themselves is in doubt. Its index is its rank.
type Batch struct {
	Events     []Placed
	Confidence float32
}

// queued is an event in its client's order. With the timestamp at hand, sorting follows no pointer.
type queued struct {
	timestamp int64
	index     int
}

// Order ranks events. A client's equal timestamps keep their order in events; otherwise that
// order makes no difference. Errors name source as the file that the events came from.
func Order(source string, events []Event, windows map[string][]int64, threshold float64) ([]Batch, error) {
	names, queues, err := queueByClient(source, events, windows)
	if err != nil {
		return nil, err
	}
	model, err := buildModel(names, windows, threshold)
	if err != nil || len(events) == 0 {
		return nil, err
	}
	// No client joins, so nothing waits for a watermark.
	sequencer, err := core.New(core.Config{Clients: len(queues)}, model)
	if err != nil {
		return nil, err
	}
	for client, queue := range queues {
		for _, event := range queue {
			if err := sequencer.Push(client, event.timestamp); err != nil {
				return nil, fmt.Errorf("%s:%d: %w; check that timestamps and corrections are in nanoseconds", source, events[event.index].Line, err)
			}
		}
	}
	return collect(sequencer.Release(make([]core.Ranked, 0, len(events))), events, queues), nil
}

// queueByClient numbers the clients by name, and returns each one's events in its own order.
func queueByClient(source string, events []Event, windows map[string][]int64) (names []string, queues [][]queued, err error) {
	byName := map[string][]queued{}
	for i, event := range events {
		if len(windows[event.Client]) == 0 {
			return nil, nil, fmt.Errorf("%s:%d: client %q has no corrections; give it at least one (0 for an exact clock)", source, event.Line, event.Client)
		}
		byName[event.Client] = append(byName[event.Client], queued{event.Timestamp, i})
		if len(byName) > maxClients {
			return nil, nil, fmt.Errorf("%s:%d: more than %d clients; events that share a clock can share a client", source, event.Line, maxClients)
		}
	}
	names = slices.Sorted(maps.Keys(byName))
	for _, name := range names {
		slices.SortFunc(byName[name], func(a, b queued) int { return cmp.Or(cmp.Compare(a.timestamp, b.timestamp), a.index-b.index) })
		queues = append(queues, byName[name])
	}
	return names, queues, nil
}

func buildModel(names []string, windows map[string][]int64, threshold float64) (*core.Model, error) {
	clocks := make([]core.Clock, len(names))
	for client, name := range names {
		window, offset := slices.Clone(windows[name]), slices.Min(windows[name])
		if most := slices.Max(window); most-offset > maxSpread {
			return nil, fmt.Errorf("the corrections of client %q run from %d to %d, over three years apart; check that they come from one clock", name, offset, most)
		}
		for i := range window {
			window[i] -= offset
		}
		clocks[client] = core.Clock{Offset: offset, Window: window}
	}
	return core.NewModel(threshold, clocks, nil)
}

// collect matches what the core released with the events at the front of their queues.
func collect(released []core.Ranked, events []Event, queues [][]queued) []Batch {
	placed := make([]Placed, len(released))
	batches := make([]Batch, 0, len(released))
	start := 0
	for i, ranked := range released {
		queue := queues[ranked.Client]
		placed[i], queues[ranked.Client] = Placed{&events[queue[0].index], ranked.Corrected}, queue[1:]
		if ranked.Last {
			batches = append(batches, Batch{Events: placed[start : i+1], Confidence: ranked.Confidence})
			start = i + 1
		}
	}
	return batches
}
