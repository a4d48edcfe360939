package core_test

import (
	"fmt"
	"testing"
)

func BenchmarkSequencer(b *testing.B) {
	for _, c := range []struct {
		clients int
		width   int64
	}{{100, 1000}, {1000, 1000}, {100, 100_000}} {
		b.Run(fmt.Sprintf("clients=%d/width=%dns", c.clients, c.width), func(b *testing.B) {
			l := newLoad(b, c.clients, c.width)
			for b.Loop() {
				l.burst(b)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(l.sent), "ns/event")
		})
	}
}

func BenchmarkNewModel(b *testing.B) {
	const clients = 1024
	previous, others := newModel(b, 0.5, multimodalClocks(1, clients, 1000), nil), multimodalClocks(2, clients, 1000)
	for _, changed := range []int{0, 10, clients} {
		b.Run(fmt.Sprintf("changed=%d", changed), func(b *testing.B) {
			clocks := multimodalClocks(1, clients, 1000)
			copy(clocks, others[:changed])
			for b.Loop() {
				newModel(b, 0.5, clocks, previous)
			}
		})
	}
}
