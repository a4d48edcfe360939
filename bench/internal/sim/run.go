package sim

import (
	"context"
	"time"
)

// Run probes a world once, and returns a Result for each load.
func Run(ctx context.Context, world World, loads ...Load) ([]Result, error) {
	var longest time.Duration
	trials := make([]trial, len(loads))
	for i, load := range loads {
		config := Config{world, load}
		if err := config.Validate(); err != nil {
			return nil, err
		}
		trials[i], longest = trial{Load: load, result: newResult(config)}, max(longest, load.length())
	}
	h, err := record(ctx, world, longest)
	if err != nil {
		return nil, err
	}
	var paperStable, stable float64
	for index := range world.Moments {
		m := h.moment(index)
		paperStable += certainAfter(m.paperClocks)
		stable += certainAfter(h.epochs[h.epochAt(m.start)].clocks)
		for i := range trials {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			if err := trials[i].score(m); err != nil {
				return nil, err
			}
		}
	}
	results, moments := make([]Result, len(trials)), float64(world.Moments)
	for i, t := range trials {
		r := t.result
		r.ProbeRate, r.PaperStable, r.Stable = h.probeRate(), paperStable/moments, stable/moments
		for _, method := range Methods() {
			r.RAS[method] /= moments
			r.WholeRAS[method] /= moments
		}
		results[i] = r
	}
	return results, nil
}
