// Bid plays several gateways that all bid at the same instant, for the auction example.
// Each argument is one gateway's event; the gateways are clients 1, 2 and so on.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"time"

	"example.com/tommy/client"
)

func main() {
	server := flag.String("server", "127.0.0.1:7400", "the address of a sequencer without keys")
	flag.Parse()
	if err := bid(context.Background(), *server, flag.Args()); err != nil {
		log.Fatal(err)
	}
}

func bid(ctx context.Context, server string, bids []string) (err error) {
	var gateways []*client.Sender
	for i := range bids {
		// StampLag lets each gateway use an instant that has just passed.
		config := client.SenderConfig{Sequencers: []string{server}, Client: uint16(i + 1), StampLag: 20 * time.Millisecond}
		gateway, dialErr := client.Dial(ctx, config)
		if dialErr != nil {
			return dialErr
		}
		defer func() { err = errors.Join(err, gateway.Close()) }()
		gateways = append(gateways, gateway)
	}
	instant := time.Now()
	for i, gateway := range gateways {
		if _, err := gateway.SendAt(ctx, instant, []byte(bids[i])); err != nil {
			return err
		}
	}
	return nil
}
