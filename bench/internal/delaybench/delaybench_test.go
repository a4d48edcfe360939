package delaybench

import "testing"

func TestSumCoversOnlyItsTimeAndClients(t *testing.T) {
	deliveries := []delivery{
		{sent: 9, delay: 1000, client: 3},
		{sent: 10, delay: 30, client: 3, late: true},
		{sent: 11, delay: 2000, client: 1, late: true},
		{sent: 12, delay: 10, client: 3},
		{sent: 13, delay: 20, client: 2},
		{sent: 19, delay: 40, client: 2},
		{sent: 20, delay: 3000, client: 2},
	}
	got := sum(deliveries, 10, 20, 2)
	if got.Events != 4 || got.P50 != 30 || got.P99 != 40 || got.Late != 0.25 || got.ByID[0] != 0 || got.ByID[1] != 0 || got.ByID[2] != 0.5 {
		t.Errorf("got %+v", got)
	}
}
