package paper

import (
	"reflect"
	"testing"
)

var dice = [][]int64{{2, 4, 9}, {1, 6, 8}, {3, 5, 7}}

func TestQueryAgreesWithCountingPairs(t *testing.T) {
	d := Precompute(dice)
	for gap := int64(-10); gap <= 10; gap++ {
		if got, want := d.Query(Event{0, 100}, Event{1, 100 + gap}), Probability(100, 100+gap, dice[0], dice[1]); got != want {
			t.Errorf("gap %d: %v, want %v", gap, got, want)
		}
	}
	// Four differences are below 1; the two that equal it do not count.
	if got := Probability(0, 1, dice[0], dice[1]); got != 4.0/9 {
		t.Errorf("probability %v, want 4/9", got)
	}
}

func TestCyclesAndTiesShareABatch(t *testing.T) {
	events := []Event{{0, 120}, {1, 121}, {2, 200}, {2, 200}, {0, 100}, {1, 100}, {2, 100}}
	got := Precompute(dice).Order(events, 0.5)
	if want := [][]int{{4, 5, 6}, {0, 1}, {2}, {3}}; !reflect.DeepEqual(got, want) {
		t.Fatalf("batches %v, want %v", got, want)
	}
}

func TestOnlineEmitsNothingUntilTheLoadPauses(t *testing.T) {
	online := NewOnline(Precompute(dice), 0.5)
	for i := range 30 {
		now := int64(100 * i)
		emitted := online.OnEventArrival(Event{i % 3, now})
		for client := range dice {
			emitted = append(emitted, online.OnHeartbeat(client, now)...)
		}
		if len(emitted) > 0 {
			t.Fatalf("emitted %v under load", emitted)
		}
	}
	online.OnHeartbeat(0, 3000)
	online.OnHeartbeat(1, 3000)
	if got := len(online.OnHeartbeat(2, 3000)); got != 30 {
		t.Fatalf("%d batches after the pause, want 30", got)
	}
}
