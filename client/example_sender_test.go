package client_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/server"
)

func ExampleDial() {
	address, stop := serve() // stands in for "tommy serve"
	defer stop()

	ctx := context.Background()
	sender, err := client.Dial(ctx, client.SenderConfig{Sequencers: []string{address}, Client: 1})
	if err != nil {
		log.Fatal(err)
	}
	defer sender.Close()

	// The sender can stamp the event, or take the time at which it really happened.
	first, err := sender.Send(ctx, []byte("buy 100"))
	if err != nil {
		log.Fatal(err)
	}
	second, err := sender.SendAt(ctx, time.Now(), []byte("sell 40"))
	if err != nil {
		log.Fatal(err)
	}
	if err := sender.Flush(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println("events", first, "and", second, "are on the feed")
	// Output: events 1 and 2 are on the feed
}

func serve() (address string, stop func()) {
	settings, err := config.Load("", config.Override{Key: "listen", Value: "127.0.0.1:0"}, config.Override{Key: "http", Value: "127.0.0.1:0"},
		config.Override{Key: "journal.dir", Value: ""}, config.Override{Key: "feed.destinations", Value: []any{"239.77.0.200:7499"}})
	if err != nil {
		log.Fatal(err)
	}
	sequencer, err := server.Open(settings, slog.New(slog.DiscardHandler))
	if err != nil {
		log.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- sequencer.Run(ctx, func() {}) }()
	return sequencer.Info().Listen, func() {
		cancel()
		if err := <-done; err != nil {
			log.Fatal(err)
		}
	}
}
