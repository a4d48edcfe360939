package wirebench

import "testing"

func TestLatencyIsSplitAtTheLastOtherClientsPromise(t *testing.T) {
	promises := []promise{
		{at: 100, watermark: 100, client: 1}, // the event itself
		{at: 90, watermark: 90, client: 2}, {at: 150, watermark: 140, client: 2}, {at: 900, watermark: 900, client: 2},
		{at: 400, watermark: 390, client: 3},
		{at: 800, watermark: 800, client: 1},
	}
	deliveries := []delivery{{scheduled: 100, received: 450, client: 1}}
	if got := splitLatency(deliveries, promises, 3, true); got.Total.P50 != 350 || got.Fairness.P50 != 300 || got.Added.P50 != 50 {
		t.Errorf("fair: %+v", got)
	}
	if got := splitLatency(deliveries, promises, 3, false); got.Added.P50 != 350 {
		t.Errorf("by arrival: %+v", got)
	}
}
