package delaybench

import "testing"

func TestSpreadCountsBatchesThatWereNotHeld(t *testing.T) {
	near := []receipt{{100, 99, true}, {200, 199, true}, {300, 299, true}}
	far := []receipt{{95, 92, true}, {900, 0, false}, {310, 301, true}}
	if got, want := compare(near, far), (Spread{P50: 10, P99: 700, Batches: 3, NotHeld: 1, ModelP50: 7}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
