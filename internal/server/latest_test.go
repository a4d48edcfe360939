package server

import "testing"

func TestSnapshotsAreWholeAndNeverGoBack(t *testing.T) {
	const last = 50000
	value := newLatest[[2]int]()
	go func() {
		for i := 1; i <= last; i++ {
			*value.Draft() = [2]int{i, -i}
			value.Publish()
		}
	}()
	for seen := 0; seen < last; {
		var got [2]int
		value.Load(&got)
		if got[0] != -got[1] || got[0] < seen {
			t.Fatalf("read %v after %d", got, seen)
		}
		seen = got[0]
	}
}
