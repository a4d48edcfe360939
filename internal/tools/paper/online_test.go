package paper

import (
	"math"
	"slices"
)

// Online is Algorithm 5. It releases its whole buffer or nothing.
type Online struct {
	differences Differences
	threshold   float64
	buffer      []Event
	watermarks  []int64
}

// NewOnline waits for every client in differences.
func NewOnline(differences Differences, threshold float64) *Online {
	return &Online{
		differences: differences,
		threshold:   threshold,
		watermarks:  slices.Repeat([]int64{math.MinInt64}, len(differences)),
	}
}

// OnEventArrival buffers an event, and returns the batches that are emitted.
func (o *Online) OnEventArrival(event Event) [][]Event {
	o.buffer = append(o.buffer, event)
	return o.attemptOrder()
}

// OnHeartbeat advances a watermark, and returns the batches that are emitted.
func (o *Online) OnHeartbeat(client int, timestamp int64) [][]Event {
	o.watermarks[client] = max(o.watermarks[client], timestamp)
	return o.attemptOrder()
}

func (o *Online) attemptOrder() [][]Event {
	if len(o.buffer) == 0 {
		return nil
	}
	var batches [][]Event
	for _, indexes := range o.differences.Order(o.buffer, o.threshold) {
		batch := make([]Event, len(indexes))
		for i, index := range indexes {
			batch[i] = o.buffer[index]
		}
		batches = append(batches, batch)
	}
	last := batches[len(batches)-1]
	frontier := last[0]
	for _, event := range last {
		if event.Timestamp > frontier.Timestamp {
			frontier = event
		}
	}
	for client, watermark := range o.watermarks {
		if watermark < o.stableUntil(frontier, client) {
			return nil
		}
	}
	o.buffer = nil
	return batches
}

// stableUntil returns the client's least timestamp that is after the frontier with probability 1.
// A search for it always ends just past the greatest difference.
func (o *Online) stableUntil(frontier Event, client int) int64 {
	differences := o.differences[frontier.Client][client]
	return frontier.Timestamp + differences[len(differences)-1] + 1
}
