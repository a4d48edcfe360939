package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"example.com/tommy/bench/internal/wirebench"
	"example.com/tommy/internal/lab/rig"
)

const (
	subject = "e"
	// Publishers stay this far ahead of the subscriber, or core NATS would drop it as a slow consumer.
	coreWindow = 200_000
	// streamWindow is the most publications that await their acknowledgement.
	streamWindow = 4000
	chunk        = 100
)

// measureNATS returns the events a second that reach a subscriber. With a stream, the subscriber
// is the stream's own republication, which follows storage and is cheaper than any consumer.
func measureNATS(ctx context.Context, connections int, stream bool, duration time.Duration) (float64, error) {
	r, err := rig.New(rig.Config{})
	if err != nil {
		return 0, err
	}
	defer r.Close()
	url, err := startNATS(ctx, r)
	if err != nil {
		return 0, err
	}
	conns := make([]*nats.Conn, connections+1)
	for i := range conns {
		if conns[i], err = nats.Connect(url, nats.NoReconnect()); err != nil {
			return 0, err
		}
		defer conns[i].Close()
	}
	var received atomic.Int64
	publishers, window, err := prepare(conns, stream, &received)
	if err != nil {
		return 0, err
	}
	sent, payload := int64(0), make([]byte, wirebench.Payload)
	publishFor := func(duration time.Duration) (rate float64, err error) {
		began, before := time.Now(), received.Load()
		for turn := 0; time.Since(began) < duration && err == nil; turn++ {
			if sent-received.Load() > window {
				time.Sleep(200 * time.Microsecond)
				continue
			}
			for range chunk {
				err = errors.Join(err, publishers[turn%connections](payload))
			}
			sent += chunk
		}
		return float64(received.Load()-before) / time.Since(began).Seconds(), err
	}
	_, warmErr := publishFor(duration / 2)
	rate, err := publishFor(duration)
	arrived := func() error {
		return rig.Unless(received.Load() >= sent, "%d of %d events arrived", received.Load(), sent)
	}
	err = errors.Join(err, rig.Await(ctx, rig.Patience, time.Millisecond, arrived))
	return rate, errors.Join(warmErr, err)
}

// prepare subscribes on the first connection, and returns a pipelined publisher for each other.
func prepare(conns []*nats.Conn, stream bool, received *atomic.Int64) (publishers []func([]byte) error, window int64, err error) {
	heard, window := subject, int64(coreWindow)
	for _, conn := range conns[1:] {
		publish := func(payload []byte) error { return conn.Publish(subject, payload) }
		if stream {
			js, err := conn.JetStream(nats.PublishAsyncMaxPending(4 * streamWindow))
			if err != nil {
				return nil, 0, err
			}
			publish = func(payload []byte) error { _, err := js.PublishAsync(subject, payload); return err }
		}
		publishers = append(publishers, publish)
	}
	if stream {
		heard, window = "stored", streamWindow
		js, err := conns[0].JetStream()
		if err == nil {
			_, err = js.AddStream(&nats.StreamConfig{
				Name: "events", Subjects: []string{subject}, Storage: nats.FileStorage,
				RePublish: &nats.RePublish{Source: subject, Destination: heard},
			})
		}
		if err != nil {
			return nil, 0, err
		}
	}
	subscription, err := conns[0].Subscribe(heard, func(*nats.Msg) { received.Add(1) })
	if err != nil {
		return nil, 0, err
	}
	return publishers, window, errors.Join(subscription.SetPendingLimits(-1, -1), conns[0].Flush())
}

func startNATS(ctx context.Context, r *rig.Rig) (url string, err error) {
	program, err := exec.LookPath("nats-server")
	if err != nil {
		program = "/usr/sbin/nats-server" // where Debian puts it, off a user's PATH
	}
	server, err := r.Spawn(r.Client, program, "--addr", "127.0.0.1", "--port", "-1", "--jetstream", "--store_dir", r.Dir, "--ports_file_dir", r.Dir)
	if err != nil {
		return "", fmt.Errorf("%w; install it with 'apt-get install nats-server'", err)
	}
	err = rig.Await(ctx, 5*time.Second, 10*time.Millisecond, func() error {
		var ports struct{ NATS []string }
		text, _ := os.ReadFile(r.Path(fmt.Sprintf("nats-server_%d.ports", server.Cmd.Process.Pid)))
		if json.Unmarshal(text, &ports) != nil || len(ports.NATS) == 0 {
			return errors.New("nats-server did not start")
		}
		url = ports.NATS[0]
		return nil
	})
	return url, err
}
