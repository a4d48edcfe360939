package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"

	"example.com/tommy/client"
)

func ExampleSubscribe() {
	// A stand-in for "tommy serve", which has already published two batches.
	feedA, rerequest, stop := client.ServeExampleFeed()
	defer stop()

	subscriber, err := client.Subscribe(client.SubscriberConfig{
		Feeds:        []string{feedA},
		Rerequest:    []string{rerequest},
		From:         1, // the whole session, also what came before this call
		OnMembership: func(m client.Membership) { fmt.Println("client", m.Client, m.Change) },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer subscriber.Close()

	for {
		batch, err := subscriber.Next(context.Background())
		if errors.Is(err, io.EOF) {
			return
		}
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("batch %d, confidence %.2f\n", batch.Rank, batch.Confidence)
		for _, event := range batch.Events {
			fmt.Printf("  client %d: %q\n", event.Client, event.Payload)
		}
	}
	// Output:
	// client 2 joined
	// batch 0, confidence 1.00
	//   client 1: "buy 100"
	//   client 2: "sell 40"
	// batch 1, confidence 0.97
	//   client 1: "cancel"
}
