// Package audit rechecks a journal's order, and explains it. It shares no ordering code with
// package core: each probability comes from the paper's Algorithm 1, as package paper has it.
package audit

import (
	"math/bits"
	"slices"
	"sync"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/internal/tools/paper"
)

// clock is one client's part of a model. It never changes.
type clock struct {
	anchor, offset, drift int64
	window                []int64
	low, high             int64        // the window's ends
	centre                func() int64 // the correction in a corrected time; few clocks are ever asked
	uncertainty           int64
	stamps                ledger.Stamps
}

// adjust applies offset and drift to a timestamp. A correction from the window makes it a true time.
func (c *clock) adjust(timestamp int64) int64 {
	elapsed := timestamp - c.anchor
	high, low := bits.Mul64(magnitude(elapsed), magnitude(c.drift))
	drifted := int64(high<<24 | low>>40)
	if (elapsed < 0) != (c.drift < 0) {
		if drifted = -drifted; low<<24 != 0 {
			drifted-- // round down, not towards zero
		}
	}
	return timestamp + c.offset + drifted
}

func magnitude(x int64) uint64 { return uint64(max(x, -x)) }

// model is the clocks that were in force for some batches. It never changes.
type model struct {
	epoch     uint64
	threshold float64
	clocks    [wire.MaxClient + 1]*clock
}

// newModel takes the ledger's model, and shares with the last one the clocks that no note touched.
func newModel(l *ledger.Ledger, last *model, touched []uint16) *model {
	m := &model{epoch: l.Epoch, threshold: l.Threshold}
	if last != nil {
		m.clocks = last.clocks
	}
	for _, id := range touched {
		if c := &l.Clocks[id]; c.Size > 0 {
			window := slices.Clone(c.Corrections[:c.Size])
			centre := sync.OnceValue(func() int64 { return medianOfMeans(window) })
			m.clocks[id] = &clock{c.Anchor, c.Offset, c.Drift, window, slices.Min(window), slices.Max(window), centre, c.Uncertainty, c.Stamps}
		}
	}
	return m
}

// medianOfMeans is over all ordered pairs of a window, and rounds down.
func medianOfMeans(window []int64) int64 {
	sums := make([]int64, 0, len(window)*len(window))
	for _, a := range window {
		for _, b := range window {
			sums = append(sums, a+b)
		}
	}
	slices.Sort(sums)
	return (sums[(len(sums)-1)/2] + sums[len(sums)/2]) >> 2
}

// probability is that of a having happened before b. Both clients have a clock, and differ.
func (m *model) probability(a, b *client.Event) float64 {
	ca, cb := m.clocks[a.Client], m.clocks[b.Client]
	return precedes(ca, ca.adjust(a.Timestamp), cb, cb.adjust(b.Timestamp))
}

// precedes is the probability for two adjusted times, x and y.
func precedes(ca *clock, x int64, cb *clock, y int64) float64 {
	switch {
	case x+ca.high < y+cb.low: // every pair that Algorithm 1 would count agrees
		return 1
	case x+ca.low >= y+cb.high:
		return 0
	}
	return paper.Probability(x, y, ca.window, cb.window)
}

func (m *model) beats(a, b *client.Event) bool {
	if a.Client == b.Client {
		return a.Number < b.Number
	}
	ca, cb := m.clocks[a.Client], m.clocks[b.Client]
	return m.prevails(ca, ca.adjust(a.Timestamp), cb, cb.adjust(b.Timestamp))
}

// prevails is beats for two adjusted times, x and y.
func (m *model) prevails(ca *clock, x int64, cb *clock, y int64) bool {
	// From 0.5 up, the first condition implies the second.
	return precedes(ca, x, cb, y) > m.threshold && (m.threshold >= 0.5 || precedes(cb, y, ca, x) <= m.threshold)
}

// chain returns how each event of a batch is reached from one of them, stepping only from an
// event to one that fails to beat it; or, with reverse, to one that it fails to beat. An event
// that is not reached has -1.
func (m *model) chain(events []client.Event, from int, reverse bool) (cameFrom []int) {
	cameFrom = slices.Repeat([]int{-1}, len(events))
	cameFrom[from] = from
	for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
		for next := range events {
			a, b := &events[next], &events[queue[0]]
			if reverse {
				a, b = b, a
			}
			if cameFrom[next] < 0 && !m.beats(a, b) {
				cameFrom[next], queue = queue[0], append(queue, next)
			}
		}
	}
	return cameFrom
}
