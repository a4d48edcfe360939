package bench

import (
	"errors"
	"fmt"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"example.com/tommy/bench/internal/sim"
	"example.com/tommy/bench/internal/simreport"
)

func newSimCommand() *cobra.Command {
	config, asJSON := sim.Default(), false
	report := simreport.Options{Seeds: 5}
	var hold time.Duration
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Simulate clocks and a network, and score the fairness of six ways to order",
		Long: "Run the production clock estimator and ordering core on virtual clocks, where the true order\n" +
			"is known. After a warm-up, it scores many separate moments of events, each by the model in\n" +
			"force at the time. The same flags give the same output.",
		Example: "  tommy sim --gap 1us --seed 1 --json\n  tommy sim --latency delays.txt --gap 200ns --spacing poisson\n  tommy sim --deadline auto --far 300us\n  tommy sim --report report",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case cmd.Flags().Changed("report"):
				return writeSimReport(cmd, config, report)
			case cmd.Flags().Changed("seeds"):
				return errors.New("--seeds is for --report; choose a single run's seed with --seed")
			case cmd.Flags().Changed("hold"):
				delivery, err := sim.Deliver(cmd.Context(), config, hold)
				if err != nil {
					return err
				}
				return printLoadReport(cmd.OutOrStdout(), delivery, asJSON)
			}
			results, err := sim.Run(cmd.Context(), config.World, config.Load)
			if err != nil {
				return err
			}
			return printLoadReport(cmd.OutOrStdout(), results[0], asJSON)
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.Flags().StringVar(&report.Dir, "report", "", "redo the Tommy paper's experiments, and write plots and CSV to this `folder`")
	cmd.Flags().IntVar(&report.Seeds, "seeds", report.Seeds, "seeds to average in a report, from --seed up")
	cmd.Flags().DurationVar(&hold, "hold", 0, "in place of the order, measure the spread between subscribers that hold each batch this long")
	addSimFlags(cmd, &config)
	for _, other := range []string{"report", "gap", "deadline"} {
		cmd.MarkFlagsMutuallyExclusive("hold", other)
	}
	cmd.MarkFlagsMutuallyExclusive("report", "json")
	cmd.MarkFlagsMutuallyExclusive("report", "gap")
	cmd.MarkFlagsMutuallyExclusive("report", "deadline")
	return cmd
}

func writeSimReport(cmd *cobra.Command, config sim.Config, options simreport.Options) error {
	if screen := (demoScreen{out: cmd.ErrOrStderr()}); screen.canRedraw() {
		bar := progressbar.NewOptions(1, progressbar.OptionSetWriter(screen.out), progressbar.OptionSetDescription("simulating"),
			progressbar.OptionShowCount(), progressbar.OptionClearOnFinish())
		defer func() { _ = bar.Clear() }()
		options.Progress = func(done, total int) {
			bar.ChangeMax(total)
			_ = bar.Set(done) // a bar that cannot be drawn is no reason to stop
		}
	}
	page, err := simreport.Write(cmd.Context(), config, options)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), page)
	return err
}

func addSimFlags(cmd *cobra.Command, c *sim.Config) {
	f := cmd.Flags()
	f.Uint64Var(&c.Seed, "seed", c.Seed, "seed of all that is random")
	f.IntVar(&c.Clients, "clients", c.Clients, "number of clients")
	f.DurationVar(&c.Gap, "gap", c.Gap, "mean time between events")
	f.StringVar(&c.Spacing, "spacing", c.Spacing, "even, as in the Tommy paper, or poisson")
	f.IntVar(&c.Events, "events", c.Events, "events in each moment")
	f.IntVar(&c.Moments, "moments", c.Moments, "separate moments to score")
	f.DurationVar(&c.WarmUp, "warm-up", c.WarmUp, "simulated time from login until scoring starts")
	f.DurationVar(&c.Duration, "duration", c.Duration, "simulated time over which the moments are spread")
	f.IntVar(&c.Group, "ras-window", c.Group, "events in each window of the score")

	f.Var(&c.Deadline, "deadline", "also try this deadline on a steady stream that lasts for --duration: a duration, auto or off")
	f.IntVar(&c.Rate, "rate", c.Rate, "events a second in that stream")
	f.Float64Var(&c.LateBudget, "late-budget", c.LateBudget, "`share` of each client's events that may be late")
	f.DurationVar(&c.MaxDeadline, "max-deadline", c.MaxDeadline, "most that auto may choose")

	f.StringVar(&c.Latency, "latency", c.Latency, "one-way delays: a `file` of nanoseconds, one a line, or leaf-spine-1.0,\nleaf-spine-0.3, congested, ecmp, exponential, lognormal, normal, pareto or uniform")
	f.StringVar(&c.Fit, "fit", c.Fit, "draw delays from a shape fitted to them: none, normal, bimodal or pareto")
	f.DurationVar(&c.Asymmetry, "asymmetry", c.Asymmetry, "deviation of half the difference between a path's two directions")
	f.DurationVar(&c.Far, "far", c.Far, "put client 1 this much further away, in both directions")
	f.DurationVar(&c.Offset, "offset", c.Offset, "deviation of the clocks' offsets")
	f.Float64Var(&c.Drift, "drift", c.Drift, "deviation of the clocks' drifts, in `ppm`")
	f.Float64Var(&c.Wander, "wander", c.Wander, "random walk of each drift, in `ppb` per √s")
	f.DurationVar(&c.Noise, "noise", c.Noise, "deviation of the noise on each stamp, of probes and events alike")

	f.DurationVar(&c.ProbeInterval, "probe-interval", c.ProbeInterval, "time between probes of a client, after the start-up burst")
	f.BoolVar(&c.OnePort, "one-port", c.OnePort, "probe from one port, as behind a firewall that passes no other")
	f.DurationVar(&c.Refresh, "refresh", c.Refresh, "time between models")
	f.DurationVar(&c.MaxUncertainty, "max-uncertainty", c.MaxUncertainty, "uncertainty above which a client's events are flagged")
	f.Float64Var(&c.Threshold, "threshold", c.Threshold, "probability above which one event beats another")
	f.IntVar(&c.MaxBatch, "max-batch", c.MaxBatch, "most events in a batch")
	f.DurationVar(&c.MaxSpan, "max-span", c.MaxSpan, "most corrected time in a batch")
	f.IntVar(&c.PaperWindow, "paper-window", c.PaperWindow, "NTP steps that the paper and truetime baselines keep")
}
