package feedcheck

import (
	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
	"example.com/tommy/internal/tools/paper"
)

const (
	// Span is how many events, consecutive in true order, are scored together.
	Span = 25
	// openGroups bounds how far apart on the feed the events of one group may be.
	openGroups = 1 << 13
)

// Scores holds the Rank Agreement Score of each way to order the same events.
type Scores struct {
	Tommy     float64 `json:"tommy"`     // by rank on the feed
	FIFO      float64 `json:"fifo"`      // by arrival at the sequencer
	Timestamp float64 `json:"timestamp"` // by timestamp, from clocks stepped by each probe
	TrueTime  float64 `json:"truetime"`  // by corrected time ± 3σ of those steps, overlaps chained
}

// group collects Span events, in true order.
type group struct {
	number                 uint64
	count                  int
	rank, arrival, stepped [Span]int64
	interval               [Span]paper.Interval
}

// fairness scores each group as soon as it is whole.
type fairness struct {
	events uint64
	clocks []steppedClock // by client
	groups []group        // a ring, by number
	sums   Scores         // weighted by pairs
	pairs  float64
	scored uint64 // events
}

func newFairness(config workload.Config) fairness {
	f := fairness{events: config.Events, groups: make([]group, min(openGroups, config.Events/Span+1))}
	for id := range uint16(config.Clients + 1) {
		f.clocks = append(f.clocks, newSteppedClock(config, id))
	}
	return f
}

// add takes an event from a sequencer whose clock is ahead by skew.
func (f *fairness) add(truth workload.Event, event *client.Event, rank uint64, skew int64) {
	number, place := truth.Index/Span, truth.Index%Span
	g, clock := &f.groups[number%uint64(len(f.groups))], &f.clocks[event.Client]
	if number < g.number {
		return
	}
	if number > g.number {
		g.number, g.count = number, 0
	}
	g.rank[place], g.arrival[place], g.stepped[place] = int64(rank), event.Arrival-skew, clock.read(truth.Time)
	g.interval[place] = paper.Interval{Earliest: event.Corrected - skew - 3*clock.sigma, Latest: event.Corrected - skew + 3*clock.sigma}
	g.count++
	if uint64(g.count) == min(Span, f.events-number*Span) {
		f.score(g)
	}
}

func (f *fairness) score(g *group) {
	n := g.count
	pairs := float64(n * (n - 1) / 2)
	f.sums.Tommy += pairs * paper.RAS(g.rank[:n], 0)
	f.sums.FIFO += pairs * paper.RAS(g.arrival[:n], 0)
	f.sums.Timestamp += pairs * paper.RAS(g.stepped[:n], 0)
	f.sums.TrueTime += pairs * paper.RAS(paper.TrueTime(g.interval[:n]), 0)
	f.pairs += pairs
	f.scored += uint64(n)
}

func (f *fairness) scores() Scores {
	pairs := max(f.pairs, 1)
	return Scores{f.sums.Tommy / pairs, f.sums.FIFO / pairs, f.sums.Timestamp / pairs, f.sums.TrueTime / pairs}
}
