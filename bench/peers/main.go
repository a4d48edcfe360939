// Command peers sends the same events through Tommy, core NATS and a file-backed JetStream
// stream, all on loopback. It is a program of its own so that tommy links no NATS code.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"example.com/tommy/bench/internal/wirebench"
)

const clients = 100

func main() {
	program := flag.String("tommy", "bin/tommy", "the `program` to measure")
	rounds := flag.Int("rounds", 5, "times that each is measured, in turn")
	duration := flag.Duration("duration", 2*time.Second, "of one measurement")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := compare(ctx, *program, max(*rounds, 1), *duration)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func compare(ctx context.Context, program string, rounds int, duration time.Duration) error {
	tommy := func() (float64, error) {
		load := wirebench.Load{Clients: clients, Pack: 16, WarmUp: duration / 2, Duration: duration}
		outcome, err := wirebench.Measure(ctx, wirebench.Setup{Program: program, Loopback: true}, wirebench.UDP, load)
		return outcome.Rate, err
	}
	nats := func(connections int, stream bool) func() (float64, error) {
		return func() (float64, error) { return measureNATS(ctx, connections, stream, duration) }
	}
	contenders := []struct {
		name    string
		measure func() (float64, error)
		rates   []float64
	}{
		{name: "Tommy, UDP, 16 events a datagram", measure: tommy},
		{name: "core NATS, 1 connection", measure: nats(1, false)},
		{name: "core NATS, 100 connections", measure: nats(clients, false)},
		{name: "JetStream, 1 connection", measure: nats(1, true)},
		{name: "JetStream, 100 connections", measure: nats(clients, true)},
	}
	for range rounds {
		for i := range contenders {
			rate, err := contenders[i].measure()
			if err != nil {
				return fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			contenders[i].rates = append(contenders[i].rates, rate)
		}
	}
	fmt.Printf("%-34s %10s %10s %10s\n", "events/s at a subscriber", "median", "lowest", "highest")
	var medians []float64
	for _, c := range contenders {
		slices.Sort(c.rates)
		medians = append(medians, c.rates[rounds/2])
		fmt.Printf("%-34s %10.0f %10.0f %10.0f\n", c.name, c.rates[rounds/2], c.rates[0], c.rates[rounds-1])
	}
	fmt.Printf("\ntommy_vs_core_nats %5.2f  (target: above 1)\n", medians[0]/max(medians[1], medians[2]))
	fmt.Printf("tommy_vs_jetstream %5.2f  (target: 10)\n", medians[0]/max(medians[3], medians[4]))
	return nil
}
