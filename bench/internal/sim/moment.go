package sim

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"example.com/tommy/core"
)

// event is known by its place in a slice, which is the true order.
type event struct {
	client  int
	truth   int64
	stamp   int64 // on the client's own clock
	stepped int64 // on that clock, had NTP stepped it
	arrival int64
}

// moment is one short run of events, and what the baselines know when it starts.
type moment struct {
	*history
	index       int
	start       int64
	paperClocks []core.Clock
	bounds      []int64                 // TrueTime's, by client
	paperModels map[float64]*core.Model // by threshold
}

// moment falls at random in its share of the duration, so it meets models of every age.
func (h *history) moment(index int) *moment {
	share := int64(h.Duration) / int64(h.Moments)
	m := &moment{history: h, index: index, paperModels: map[float64]*core.Model{}}
	m.start = h.start() + int64(index)*share + h.random(momentStream, index).Int64N(share)
	for _, host := range h.hosts {
		steps := host.lastSteps(m.start, h.PaperWindow)
		sizes := make([]float64, len(steps))
		for i, size := range steps {
			sizes[i] = float64(size)
		}
		m.paperClocks = append(m.paperClocks, core.Clock{Window: steps})
		m.bounds = append(m.bounds, int64(3*stat.PopStdDev(sizes, nil)))
	}
	return m
}

// events has the clients take turns, in an order drawn for this moment.
func (m *moment) events(load Load) []event {
	r := m.random(eventStream, m.index)
	turns := r.Perm(m.Clients)[:cmp.Or(load.Senders, m.Clients)]
	after := make([]int64, load.Events)
	for i := range after {
		after[i] = int64(i) * int64(load.Gap)
		if load.Spacing == Poisson {
			// Given their number, the events of a Poisson process fall uniformly.
			after[i] = r.Int64N(int64(load.length()) + 1)
		}
	}
	slices.Sort(after)
	events := make([]event, load.Events)
	for i := range events {
		e, client := &events[i], turns[i%len(turns)]
		host := m.hosts[client]
		e.client, e.truth = client, m.start+after[i]
		e.stamp = host.read(e.truth) + jitter(r, m.Noise)
		e.stepped = e.stamp + host.steppedBy(e.truth)
		e.arrival = e.truth + host.backward.delay(r, e.truth)
		if i >= len(turns) {
			// A client's timestamps never go backwards. Its packets may overtake: waiting would cost fifo more.
			before := events[i-len(turns)]
			e.stamp, e.stepped = max(e.stamp, before.stamp+1), max(e.stepped, before.stepped+1)
		}
	}
	return events
}

// certainAfter is the paper's stable time: how far past an event all other clocks must be before
// it beats their events with probability 1. It returns the mean over the clients.
func certainAfter(clocks []core.Clock) float64 {
	least := make([]int64, len(clocks))
	for i, clock := range clocks {
		least[i] = slices.Min(clock.Window)
	}
	sum := 0.0
	for i, clock := range clocks {
		others := int64(math.MaxInt64)
		for j := range clocks {
			if j != i {
				others = min(others, least[j])
			}
		}
		sum += float64(slices.Max(clock.Window) - others)
	}
	return sum / float64(len(clocks))
}
