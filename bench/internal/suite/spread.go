package suite

import (
	"fmt"
	"time"

	"example.com/tommy/bench/internal/delaybench"
)

const spreadHold = 3 * time.Millisecond

func (s *suite) spread() error {
	rounds, batches := 3, 600
	if s.Quick {
		rounds, batches = 1, 200
	}
	r := s.report
	r.Notes = append(r.Notes, fmt.Sprintf(
		"spread: between two subscribers with skewed clocks, one with a feed 300 µs longer. Held is for %v; in far, its probes take that path too.", spreadHold))
	for i := range rounds {
		fmt.Fprintf(s.Progress, "measuring the spread between subscribers, round %d of %d\n", i+1, rounds)
		for _, run := range []struct {
			name   string
			config delaybench.SpreadConfig
		}{
			{"spread_plain", delaybench.SpreadConfig{Batches: batches}},
			{"spread_held", delaybench.SpreadConfig{Batches: batches, Hold: spreadHold}},
			{"spread_held_far", delaybench.SpreadConfig{Batches: batches, Hold: spreadHold, FarProbes: true}},
		} {
			spread, err := delaybench.MeasureSpread(s.ctx, run.config)
			if err != nil {
				return fmt.Errorf("spread: %w", err)
			}
			r.add(run.name+"_p50", "ns", float64(spread.P50))
			r.add(run.name+"_p99", "ns", float64(spread.P99))
			if run.config.Hold > 0 {
				r.add(run.name+"_model_p50", "ns", float64(spread.ModelP50))
				r.add(run.name+"_missed", fmt.Sprintf("of %d batches", spread.Batches), float64(spread.NotHeld))
			}
		}
	}
	return nil
}
