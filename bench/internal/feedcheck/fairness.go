package feedcheck

import (
	"math"
	"math/rand/v2"
	"time"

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

const (
	stepInterval = int64(100 * time.Millisecond)
	// calibrationSteps is how many steps give a clock's standard deviation.
	calibrationSteps = 256
)

// steppedClock is a client's clock as a plain NTP daemon would keep it: set by each probe to
// what that probe measured, over the client's simulated path. Raw clocks are seconds apart,
// which no one would sort by.
type steppedClock struct {
	profile workload.Profile
	delays  *rand.Rand
	phase   int64 // clients do not probe in unison
	setAt   int64
	error   int64 // just after setAt
	sigma   int64 // of the steps
}

func newSteppedClock(config workload.Config, client uint16) steppedClock {
	c := steppedClock{profile: config.Profile(client, 0), delays: config.Random(workload.StepStream, client)}
	c.phase = c.delays.Int64N(stepInterval)
	c.error = c.probeError()
	var sum, squares float64
	for range calibrationSteps {
		drifted := c.error + int64(c.profile.Drift*float64(stepInterval))
		c.error = c.probeError()
		step := float64(c.error - drifted)
		sum, squares = sum+step, squares+step*step
	}
	mean := sum / calibrationSteps
	c.sigma = int64(math.Sqrt(max(squares/calibrationSteps-mean*mean, 0)))
	return c
}

// probeError is half the difference between a probe's two ways, which NTP takes as equal.
func (c *steppedClock) probeError() int64 {
	out, back := c.profile.Delay(c.delays), c.profile.Delay(c.delays)
	return (out - back) / 2
}

// read returns the clock's reading at a true time. Call it in the client's order.
func (c *steppedClock) read(at int64) int64 {
	if at-c.setAt >= stepInterval {
		c.setAt, c.error = at-(at-c.phase)%stepInterval, c.probeError()
	}
	return at + c.error + int64(c.profile.Drift*float64(at-c.setAt))
}
