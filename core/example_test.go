package core_test

import (
	"fmt"

	"example.com/tommy/core"
)

// Three clocks, each likely to be ahead of the next, put simultaneous events in one batch.
func Example() {
	model, err := core.NewModel(0.5, []core.Clock{
		{Window: []int64{2000, 4000, 9000}},
		{Window: []int64{1000, 6000, 8000}},
		{Window: []int64{3000, 5000, 7000}},
	}, nil)
	if err != nil {
		panic(err)
	}
	sequencer, err := core.New(core.Config{Clients: 3, Queue: 64, MaxBatch: 16}, model)
	if err != nil {
		panic(err)
	}
	for client := range 3 {
		sequencer.Join(client)
		if err := sequencer.Push(client, 100_000); err != nil {
			panic(err)
		}
	}
	released := sequencer.Release(make([]core.Ranked, 0, 16))
	fmt.Println("before the heartbeats:", len(released))

	for client := range 3 {
		sequencer.Heartbeat(client, 110_000)
	}
	for _, event := range sequencer.Release(released) {
		fmt.Println("client", event.Client, "last", event.Last)
	}
	// Output:
	// before the heartbeats: 0
	// client 1 last false
	// client 2 last false
	// client 0 last true
}
