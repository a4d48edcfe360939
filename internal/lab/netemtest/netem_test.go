package netemtest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// An emulated machine pauses for long, and its clocks are far from precise.
const lenient = `
	ordering = {max_hold = "10s", max_future = "1s"}
	clocks = {max_uncertainty = "100ms"}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEachEventArrivesOnceOverABadNetwork(t *testing.T) {
	testenv.Root(t)
	for _, datapath := range []string{"udp", "af_xdp"} {
		t.Run(datapath, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			// A rig for two servers has a switch. The first serves alone.
			r, err := rig.New(rig.Config{Servers: 2, Clients: 1, Namespaces: true, Datapath: datapath, Settings: lenient})
			must(t, err)
			defer r.Close()
			server := r.Servers[0]
			server.Members = 0
			for _, host := range []*netlab.Host{server.Host, r.Client} {
				faults := netlink.NetemQdiscAttrs{Latency: 2000, Jitter: 1000, Loss: 10, Duplicate: 10, ReorderProb: 20} // µs and percent
				testenv.Feature(t, "netem", r.Lab.Impair(host, faults))
			}
			server.Program = testenv.Build(t, r.Dir)
			must(t, rig.Start(ctx, server))
			subscriber, err := r.Subscribe(client.SubscriberConfig{From: 1})
			must(t, err)
			var sender *client.Sender
			must(t, r.Client.Do(func() (err error) {
				sender, err = client.Dial(ctx, client.SenderConfig{Sequencers: r.Sequencers(), Client: 1, KeyFile: keys.Path(r.Keys, 1)})
				return err
			}))
			defer sender.Close()

			// Each event fills a packet, so that some are sure to be lost on each way.
			const events = 300
			payload := func(i int) string { return fmt.Sprintf("%01000d", i) }
			for i := range events {
				_, err := sender.Send(ctx, []byte(payload(i)))
				must(t, err)
			}
			for seen := 0; seen < events; {
				batch, err := subscriber.Next(ctx)
				must(t, err)
				for _, event := range batch.Events {
					if string(event.Payload) != payload(seen) {
						t.Fatalf("event %d came in place of %d", event.Number, seen+1)
					}
					seen++
				}
			}
			must(t, sender.Flush(ctx))
			if sent, heard := sender.Stats(), subscriber.Stats(); sent.Retransmitted == 0 || heard.Requests == 0 || heard.Duplicates == 0 {
				t.Errorf("nothing needed repair: %+v, %+v", sent, heard)
			}
		})
	}
}
