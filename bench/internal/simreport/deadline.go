package simreport

import (
	"fmt"
	"time"

	"example.com/tommy/bench/internal/sim"
)

// farther is how much further away the far client is.
const farther = 300 * us

// deadlineExperiments try each deadline on a steady stream, without a far client and with one.
func deadlineExperiments(base sim.Config) []sweep {
	base.Moments, base.SkipSearch = 1, true // only the stream is scored
	far := base
	far.Far += farther
	deadlines := vary(func(c *sim.Config, d sim.Deadline) { c.Deadline = d },
		sim.Fixed(10*us), sim.Fixed(50*us), sim.Fixed(100*us), sim.Fixed(200*us), sim.Fixed(400*us), sim.Fixed(700*us), sim.Fixed(time.Millisecond), sim.Auto())
	plot := func(name, title, yLabel, caption string, value func(*sim.Outcome) float64) sweep {
		read := func(r sim.Result) float64 { return value(r.Deadline) }
		return sweep{
			figure{name: "deadline-" + name, title: title, xLabel: "deadline", yLabel: yLabel, caption: "Not in the paper. " + caption, apart: true},
			deadlines, []curve{{"no far client", base, read}, {fmt.Sprintf("one client %v further away", farther), far, read}},
		}
	}
	fairness := plot("fairness", "Fairness against the deadline", scoreLabel,
		fmt.Sprintf("A steady stream of %d events a second, at random times. The axis does not start at 0.", base.Rate),
		func(o *sim.Outcome) float64 { return o.RAS })
	fairness.closeUp = true
	return []sweep{
		fairness,
		plot("late", "Late share against the deadline", "late share of the worst client (%)",
			fmt.Sprintf("The budget is %.4g%%. A short deadline costs the far client much more than the score of all shows.", 100*base.LateBudget),
			func(o *sim.Outcome) float64 { return 100 * o.WorstLateShare }),
		plot("hold", "Hold against the deadline", "mean hold (µs)", "The time from an event's arrival to its release.",
			func(o *sim.Outcome) float64 { return float64(o.MeanHold) / float64(us) }),
	}
}
