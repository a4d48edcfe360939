//go:build portable

package client_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// The server is an ordinary build, as it would be for a gateway on macOS.
func TestPortableClientWorksWithALinuxServer(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	r, err := rig.New(rig.Config{Program: testenv.Build(t, t.TempDir()), Servers: 1, Clients: 1})
	check(err)
	defer r.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	check(rig.Start(ctx, r.Servers...))
	subscriber, err := r.Subscribe(client.SubscriberConfig{From: 1})
	check(err)

	config := client.SenderConfig{Sequencers: r.Sequencers(), Client: 1, Key: r.Secrets[1], Timestamping: "hardware"}
	if _, err := client.Dial(ctx, config); !errors.Is(err, client.ErrConfig) || !strings.Contains(err.Error(), "need Linux") {
		t.Fatalf("with hardware stamps: %v", err)
	}
	config.Timestamping = ""
	sender, err := client.Dial(ctx, config)
	check(err)
	defer sender.Close()
	number, err := sender.Send(ctx, []byte("buy 100"))
	check(err)
	check(sender.Wait(ctx, number))
	batch, err := subscriber.Next(ctx)
	if check(err); string(batch.Events[0].Payload) != "buy 100" {
		t.Errorf("got %+v", batch)
	}

	// Both ends read one clock, so the true offset is zero.
	check(rig.Await(ctx, time.Minute, 20*time.Millisecond, func() error {
		status, err := r.Servers[0].Status()
		if err != nil || len(status.Clients) != 1 {
			return errors.Join(err, errors.New("the client is not listed"))
		}
		c := status.Clients[0]
		t.Logf("offset %d ns, from %s stamps", c.Offset, c.Stamps)
		return rig.Unless(c.Stamps == "user" && len(c.Window) > 0 && max(c.Offset, -c.Offset) < 200_000, "the clock is not measured well")
	}))
}
