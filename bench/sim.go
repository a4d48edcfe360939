package bench

import (
	"context"

	"example.com/tommy/bench/internal/sim"
	"example.com/tommy/bench/internal/simreport"
)

type (
	// SimConfig is the clocks, network and events of a simulation. Start from DefaultSim.
	SimConfig = sim.Config
	// SimResult is how fair each way of ordering was.
	SimResult = sim.Result
	// SimReportOptions says where WriteSimReport writes, and over how many seeds.
	SimReportOptions = simreport.Options
)

// DefaultSim returns the defaults of `tommy sim`.
func DefaultSim() SimConfig { return sim.Default() }

// Simulate runs the production estimator and core on virtual clocks. Equal configs give equal results.
func Simulate(ctx context.Context, config SimConfig) (SimResult, error) {
	results, err := sim.Run(ctx, config.World, config.Load)
	if err != nil {
		return SimResult{}, err
	}
	return results[0], nil
}

// WriteSimReport varies config in each experiment of the Tommy paper's evaluation, writes the
// plots and their data, and returns the path of the page that shows them.
func WriteSimReport(ctx context.Context, config SimConfig, options SimReportOptions) (string, error) {
	return simreport.Write(ctx, config, options)
}
