package bench

import (
	"context"

	"example.com/tommy/bench/internal/sim"
)

type (
	// SimConfig is the clocks, network and events of a simulation. Start from DefaultSim.
	SimConfig = sim.Config
	// SimResult is how fair each way of ordering was.
	SimResult = sim.Result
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
