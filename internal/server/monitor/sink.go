package monitor

import (
	"github.com/prometheus/client_golang/prometheus"

	"example.com/tommy/internal/sequencer/engine"
)

const prefix = "tommy_"

// sink takes one scrape's samples. Labels are given as name, value, name, value.
type sink chan<- prometheus.Metric

func (s sink) counter(name, help string, value uint64, labels ...string) {
	s.send(prometheus.CounterValue, name, help, float64(value), labels...)
}

func (s sink) gauge(name, help string, value float64, labels ...string) {
	s.send(prometheus.GaugeValue, name, help, value, labels...)
}

func (s sink) flag(name, help string, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	s.gauge(name, help, value, labels...)
}

func (s sink) send(kind prometheus.ValueType, name, help string, value float64, labels ...string) {
	var names, values []string
	for i := 0; i < len(labels); i += 2 {
		names, values = append(names, labels[i]), append(values, labels[i+1])
	}
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc(prefix+name, help, names, nil), kind, value, values...)
}

func (s sink) histogram(name, help string, count uint64, sum float64, buckets map[float64]uint64) {
	s <- prometheus.MustNewConstHistogram(prometheus.NewDesc(prefix+name, help, nil, nil), count, sum, buckets)
}

// powersOfTwo sends a histogram with bounds from 2^low to 2^high, each divided by unit.
func (s sink) powersOfTwo(name, help string, h *engine.Histogram, low, high int, unit, sum float64) {
	buckets, total := map[float64]uint64{}, uint64(0)
	for i, count := range h.Buckets {
		total += count
		if i >= low && i <= high {
			buckets[float64(uint64(1)<<i)/unit] = total
		}
	}
	s.histogram(name, help, total, sum/unit, buckets)
}
