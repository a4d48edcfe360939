package client_test

import (
	"testing"

	"example.com/tommy/client"
)

func TestSendDoesNotAllocate(t *testing.T) {
	address, stop := serve()
	defer stop()
	sender, err := client.Dial(t.Context(), client.SenderConfig{Sequencers: []string{address}, Client: 1, OnOutcome: func(client.Outcome) {}})
	if err != nil {
		t.Fatal(err)
	}
	defer sender.Close()
	payload := make([]byte, 32)
	allocations := testing.AllocsPerRun(10_000, func() {
		if _, err := sender.Send(t.Context(), payload); err != nil {
			t.Fatal(err)
		}
	})
	if allocations > 0 {
		t.Errorf("Send allocates %v times", allocations)
	}
}
