package corebench

import (
	"slices"
	"testing"
	"time"

	"example.com/tommy/core"
)

func newWorkload(t testing.TB, clients int, width int64) *Workload {
	w, err := New(clients, width)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func TestHeapMergeReleasesInOrderAllThatTheWatermarksAllow(t *testing.T) {
	h, now := newHeapMerge(7), int64(1)
	var pushed, released []int64
	watermarks := make([]int64, 7)
	for i, a := range newWorkload(t, 7, Calm).arrivals[:5000] {
		now += int64(a.gap) + 1
		if !h.push(int(a.client), now) {
			t.Fatal("refused")
		}
		pushed, watermarks[a.client] = append(pushed, now), now
		if i%13 != 0 {
			continue
		}
		for _, event := range h.release(make([]core.Ranked, 0, 1000)) {
			released = append(released, event.Timestamp)
		}
		if due, _ := slices.BinarySearch(pushed, slices.Min(watermarks)+1); !slices.Equal(released, pushed[:due]) {
			t.Fatalf("after %d events, %d are released and %d are due", i, len(released), due)
		}
	}
}

func TestOnlyTheCyclicWorkloadChainsToTheLimit(t *testing.T) {
	calm, err := newWorkload(t, 100, Calm).Core(0)
	cyclic, cyclicErr := newWorkload(t, 100, Cyclic).Core(0)
	if err != nil || cyclicErr != nil || calm.Forced > 0.01 || cyclic.Forced < 0.8 {
		t.Fatalf("calm %+v, %v; cyclic %+v, %v", calm, err, cyclic, cyclicErr)
	}
}

func BenchmarkOrdering(b *testing.B) {
	calm := newWorkload(b, 100, Calm)
	for _, c := range []struct {
		name    string
		measure func(time.Duration) (Result, error)
	}{
		{"core", calm.Core}, {"heap", calm.HeapMerge},
		{"1000", newWorkload(b, 1000, Calm).Core}, {"cyclic", newWorkload(b, 100, Cyclic).Core},
	} {
		b.Run(c.name, func(b *testing.B) {
			best := 0.0
			for b.Loop() {
				result, err := c.measure(20 * time.Millisecond)
				if err != nil {
					b.Fatal(err)
				}
				best = max(best, result.Rate)
			}
			b.ReportMetric(1e9/best, "ns/event")
		})
	}
}
