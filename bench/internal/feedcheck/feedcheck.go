// Package feedcheck judges a feed of generated events, from the feed alone: whether each event
// came once, whole and in its client's order, how soon, and how fairly.
package feedcheck

import (
	"sync"
	"time"

	hdr "github.com/HdrHistogram/hdrhistogram-go"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
)

// longestLatency is the top of the histogram; longer waits count as this.
const longestLatency = int64(time.Hour)

// Latency is the time from an event's true time until the subscriber had it.
type Latency struct {
	P50  time.Duration `json:"p50"`
	P99  time.Duration `json:"p99"`
	P999 time.Duration `json:"p999"`
	Max  time.Duration `json:"max"`
}

// Findings is the verdict on a feed so far.
type Findings struct {
	Counts
	Rate    float64 `json:"events_per_second"` // from the first event's true time to the last delivery
	Latency Latency `json:"latency_ns"`
	RAS     Scores  `json:"ras"`
	Scored  uint64  `json:"scored"` // events behind RAS: those whose whole group came
	// Failovers counts the times that the feed went from one replica's clock to another's.
	Failovers uint64  `json:"failovers"`
	MaxPause  float64 `json:"max_pause_ms"` // the longest time between two deliveries
}

// Auditor follows the feed of one workload. Any goroutine may call its methods.
type Auditor struct {
	lock        sync.Mutex
	tally       tally
	fairness    fairness
	latency     *hdr.Histogram
	first, last int64
	maxPause    int64
	leader      leaderClock
}

// New returns an Auditor that has seen nothing, for a sequencer on this process's clock.
func New(config workload.Config) *Auditor {
	empty := tally{events: config.Events, seen: make([]uint64, config.Events/64+1), after: make([]uint64, config.Clients+1)}
	return &Auditor{tally: empty, fairness: newFairness(config), latency: hdr.New(1, longestLatency, 3)}
}

// Add takes the feed's next batch, and the true time at which it came.
func (a *Auditor) Add(batch client.Batch, now int64) {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.tally.Batches++
	if batch.Forced {
		a.tally.Forced++
	}
	for i := range batch.Events {
		event := &batch.Events[i]
		truth, fresh := a.tally.enter(event)
		if !fresh {
			continue
		}
		a.fairness.add(truth, event, batch.Rank, a.leader.follow(event.Corrected-truth.Time))
		_ = a.latency.RecordValue(min(max(now-truth.Time, 0), longestLatency)) // in range, so it cannot fail
		if a.tally.Delivered == 1 || truth.Time < a.first {
			a.first = truth.Time
		}
		if a.tally.Delivered > 1 {
			a.maxPause = max(a.maxPause, now-a.last)
		}
		a.last = now
	}
}

// Delivered returns how many distinct events have come intact.
func (a *Auditor) Delivered() uint64 {
	a.lock.Lock()
	defer a.lock.Unlock()
	return a.tally.Delivered
}

// Findings returns the verdict so far.
func (a *Auditor) Findings() Findings {
	a.lock.Lock()
	defer a.lock.Unlock()
	at := func(percentile float64) time.Duration { return time.Duration(a.latency.ValueAtPercentile(percentile)) }
	findings := Findings{
		Counts: a.tally.Counts, RAS: a.fairness.scores(), Scored: a.fairness.scored,
		Failovers: a.leader.changes, MaxPause: float64(a.maxPause/1e3) / 1e3,
		Latency: Latency{P50: at(50), P99: at(99), P999: at(99.9), Max: at(100)},
	}
	if a.last > a.first {
		findings.Rate = float64(findings.Delivered) / time.Duration(a.last-a.first).Seconds()
	}
	return findings
}

// leaderClock tells which replica ordered an event. Arrival and corrected times are on that
// replica's clock, and would not compare across a change of leader unless its skew is taken off.
type leaderClock struct {
	skews   []time.Duration
	current int
	known   bool
	changes uint64
}

// follow takes an event's corrected time less its true time, and returns the nearest skew.
func (c *leaderClock) follow(ahead int64) (skew int64) {
	if len(c.skews) == 0 {
		return 0
	}
	nearest := 0
	for i, skew := range c.skews {
		if (time.Duration(ahead) - skew).Abs() < (time.Duration(ahead) - c.skews[nearest]).Abs() {
			nearest = i
		}
	}
	if c.known && nearest != c.current {
		c.changes++
	}
	c.current, c.known = nearest, true
	return int64(c.skews[nearest])
}

// ExpectClocks says how far ahead each replica's clock is. They must be seconds apart.
func (a *Auditor) ExpectClocks(skews []time.Duration) {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.leader.skews = skews
}

// Failovers returns how often the feed has changed clocks.
func (a *Auditor) Failovers() uint64 {
	a.lock.Lock()
	defer a.lock.Unlock()
	return a.leader.changes
}

// TrueTime takes the skew of the latest event's leader off a time on the feed.
func (a *Auditor) TrueTime(onFeed int64) int64 {
	a.lock.Lock()
	defer a.lock.Unlock()
	if !a.leader.known {
		return onFeed
	}
	return onFeed - int64(a.leader.skews[a.leader.current])
}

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
