package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"example.com/tommy/internal/order"
)

func init() { commands = append(commands, newOrderCommand) }

type orderFlags struct {
	events, corrections, format string
	threshold                   float64
}

func newOrderCommand() *cobra.Command {
	var flags orderFlags
	cmd := &cobra.Command{
		Use:   "order --events FILE --corrections FILE",
		Short: "Order events from files",
		Long: `Order events from CSV files with the server's core, without batch limits.

Times are whole nanoseconds. A correction is the reference clock minus the client's.
Events share a rank when their order is in doubt.`,
		Example: "  tommy order --events examples/order/events.csv --corrections examples/order/corrections.csv",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// The work holds nothing that needs tidying, so a signal simply abandons it.
			done := make(chan error, 1)
			go func() { done <- runOrder(cmd.OutOrStdout(), flags) }()
			select {
			case err := <-done:
				return err
			case <-cmd.Context().Done():
				return context.Cause(cmd.Context())
			}
		},
	}
	cmd.Flags().StringVar(&flags.events, "events", "", "CSV `file` with the columns id,client,timestamp")
	cmd.Flags().StringVar(&flags.corrections, "corrections", "", "CSV `file` with the columns client,correction")
	cmd.Flags().Float64Var(&flags.threshold, "threshold", 0.5, "an event beats another if it came first with a `probability` above this")
	cmd.Flags().StringVar(&flags.format, "format", "table", "table or jsonl")
	return cmd
}

func runOrder(out io.Writer, flags orderFlags) error {
	if flags.events == "" || flags.corrections == "" {
		return errors.New("give both --events and --corrections; see 'tommy order --help'")
	}
	write, ok := order.Formats[flags.format]
	if !ok {
		return fmt.Errorf("unknown format %q: use table or jsonl", flags.format)
	}
	events, err := order.ReadEvents(flags.events)
	if err != nil {
		return err
	}
	windows, err := order.ReadCorrections(flags.corrections)
	if err != nil {
		return err
	}
	batches, err := order.Order(flags.events, events, windows, flags.threshold)
	if err != nil {
		return err
	}
	return write(out, batches)
}
