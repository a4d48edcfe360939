// Package feedcheck judges a feed of generated events, from the feed alone: whether each event
// came once, whole and in its client's order, how soon, and how fairly.
package feedcheck

import (
	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
)

// Counts is what a feed delivered.
type Counts struct {
	Delivered  uint64 `json:"delivered"`  // distinct events, intact
	Duplicates uint64 `json:"duplicates"` // further copies of those
	Reordered  uint64 `json:"reordered"`  // came after a later event of their client
	Corrupt    uint64 `json:"corrupt"`    // not as any client sent them
	Late       uint64 `json:"late"`       // flagged as having missed their place
	Uncertain  uint64 `json:"uncertain"`  // flagged for their client's clock
	Batches    uint64 `json:"batches"`
	Forced     uint64 `json:"forced"` // batches cut by a limit
}

// tally remembers which events have come.
type tally struct {
	Counts
	events uint64
	seen   []uint64 // a bit for each index
	after  []uint64 // by client: one more than its highest index so far
}

// enter counts an event. It returns the truth about it if it is intact and new.
func (t *tally) enter(event *client.Event) (truth workload.Event, fresh bool) {
	truth, intact := workload.ParsePayload(event.Payload, event.Client, event.Number, event.Timestamp)
	if !intact || truth.Index >= t.events || int(event.Client) >= len(t.after) {
		t.Corrupt++
		return truth, false
	}
	word, bit := &t.seen[truth.Index/64], uint64(1)<<(truth.Index%64)
	if *word&bit != 0 {
		t.Duplicates++
		return truth, false
	}
	*word |= bit
	t.Delivered++
	if truth.Index < t.after[event.Client] {
		t.Reordered++
	}
	t.after[event.Client] = max(t.after[event.Client], truth.Index+1)
	if event.Late {
		t.Late++
	}
	if event.Uncertain {
		t.Uncertain++
	}
	return truth, true
}
