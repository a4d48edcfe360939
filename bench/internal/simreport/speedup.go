package simreport

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"example.com/tommy/bench/internal/sim"
	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

const (
	eventsPerClient = 10 // as in the paper
	timedWindow     = 64
	mostTimed       = 32
)

// speedUp times each way to find the probabilities of all pairs of events, against Algorithm 1.
func speedUp(ctx context.Context, base sim.Config) (figure, error) {
	f := figure{
		name: "speed-up", title: "Speed-up from precomputing", xLabel: "clients", yLabel: "times as fast as counting pairs",
		details: []string{"seconds"}, logY: true,
		series: []series{{name: "tables, look-ups only"}, {name: "tables, with building them"}, {name: "tommy's model, with building it"}},
		caption: "The paper finds that the speed-up grows with the number of clients. Each has 10 events and 64 random corrections; the task is " +
			"the probability of every pair of events. This plot alone is timed on the machine, so it differs from run to run.",
	}
	r := rand.New(rand.NewPCG(base.Seed, 0))
	for i, clients := range fractions(min(base.Clients, mostTimed)) {
		if err := ctx.Err(); err != nil {
			return f, err
		}
		counting, others, err := newTimedTask(r, clients).measure()
		if err != nil {
			return f, err
		}
		f.labels = append(f.labels, strconv.Itoa(clients))
		for j, took := range others {
			f.series[j].points = append(f.series[j].points, point{float64(i), counting.Seconds() / took.Seconds(), []float64{took.Seconds()}})
		}
	}
	return f, nil
}

type timedTask struct {
	windows [][]int64
	clocks  []core.Clock
	events  []paper.Event
}

func newTimedTask(r *rand.Rand, clients int) (t timedTask) {
	for range clients {
		window := make([]int64, timedWindow)
		for i := range window {
			window[i] = int64(r.NormFloat64() * float64(100*us))
		}
		t.windows, t.clocks = append(t.windows, window), append(t.clocks, core.Clock{Window: window})
	}
	for i := range clients * eventsPerClient {
		t.events = append(t.events, paper.Event{Client: i % clients, Timestamp: int64(i) * int64(us)})
	}
	return t
}

// measure returns the times in the order of the figure's series, and fails if the ways disagree.
func (t timedTask) measure() (counting time.Duration, others [3]time.Duration, err error) {
	var counted, looked, modelled float64
	var tables paper.Differences
	var model *core.Model
	counting = fastest(func() {
		counted = t.sum(func(x, y paper.Event) float64 {
			return paper.Probability(x.Timestamp, y.Timestamp, t.windows[x.Client], t.windows[y.Client])
		})
	})
	building := fastest(func() { tables = paper.Precompute(t.windows) })
	lookUps := fastest(func() { looked = t.sum(tables.Query) })
	tommy := fastest(func() {
		if model, err = core.NewModel(0.5, t.clocks, nil); err == nil {
			modelled = t.sum(func(x, y paper.Event) float64 { return model.Probability(x.Client, x.Timestamp, y.Client, y.Timestamp) })
		}
	})
	if err == nil && (looked != counted || modelled != counted) {
		err = fmt.Errorf("the timed probabilities disagree, with sums of %v, %v and %v; this is a bug", counted, looked, modelled)
	}
	return counting, [3]time.Duration{lookUps, building + lookUps, tommy}, err
}

func (t timedTask) sum(probability func(x, y paper.Event) float64) (sum float64) {
	for _, x := range t.events {
		for _, y := range t.events {
			if x.Client != y.Client {
				sum += probability(x, y)
			}
		}
	}
	return sum
}

func fastest(work func()) time.Duration {
	best := time.Hour
	for range 3 {
		start := time.Now()
		work()
		best = min(best, max(time.Since(start), 1))
	}
	return best
}
