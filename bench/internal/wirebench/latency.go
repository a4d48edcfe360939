package wirebench

import (
	"sort"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Percentiles are in nanoseconds.
type Percentiles struct {
	P50  int64 `json:"p50"`
	P99  int64 `json:"p99"`
	P999 int64 `json:"p999"`
}

// Latency splits the time from an event's scheduled moment to its delivery.
type Latency struct {
	Total Percentiles `json:"total"`
	// Fairness is the wait until every other client had promised to send nothing earlier.
	Fairness Percentiles `json:"fairness"`
	// Added is the rest: the generator's lag, both hops, the sequencer and the subscriber.
	Added Percentiles `json:"added"`
}

type delivery struct {
	scheduled, received int64
	client              uint16
}

func splitLatency(deliveries []delivery, promises []promise, clients int, fair bool) Latency {
	var histograms [3]*hdrhistogram.Histogram
	for i := range histograms {
		histograms[i] = hdrhistogram.New(1, int64(time.Minute), 3)
	}
	byClient := make([][]promise, clients+1)
	for _, p := range promises {
		byClient[p.client] = append(byClient[p.client], p)
	}
	sort.Slice(deliveries, func(i, j int) bool { return deliveries[i].scheduled < deliveries[j].scheduled })
	for _, d := range deliveries {
		ready := d.scheduled
		for client := 1; client <= clients && fair; client++ {
			later := byClient[client]
			for len(later) > 0 && later[0].watermark <= d.scheduled {
				later = later[1:]
			}
			if byClient[client] = later; len(later) > 0 && client != int(d.client) {
				ready = max(ready, min(later[0].at, d.received))
			}
		}
		for i, value := range []int64{d.received - d.scheduled, ready - d.scheduled, d.received - ready} {
			_ = histograms[i].RecordValue(min(max(value, 0), int64(time.Minute))) // in range
		}
	}
	read := func(h *hdrhistogram.Histogram) Percentiles {
		return Percentiles{h.ValueAtPercentile(50), h.ValueAtPercentile(99), h.ValueAtPercentile(99.9)}
	}
	return Latency{Total: read(histograms[0]), Fairness: read(histograms[1]), Added: read(histograms[2])}
}
