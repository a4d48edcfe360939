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
