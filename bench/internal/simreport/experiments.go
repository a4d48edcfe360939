package simreport

import (
	"fmt"
	"slices"
	"time"

	"example.com/tommy/bench/internal/sim"
)

const (
	ns, us, ms = time.Nanosecond, time.Microsecond, time.Millisecond
	// fewClients keeps sweeps quick where each point needs probes or models of its own.
	fewClients = 25
	scoreLabel = "Rank Agreement Score"
)

func few(base sim.Config) sim.Config {
	base.Clients = min(base.Clients, fewClients)
	return base
}

func spaced(config sim.Config, spacing string) sim.Config {
	config.Spacing = spacing
	return config
}

// fractions returns up to four numbers of clients, the last of them n.
func fractions(n int) []int { return slices.Compact([]int{max(n/8, 2), max(n/4, 2), max(n/2, 2), n}) }

func experiments(base sim.Config) []sweep {
	return slices.Concat(gapExperiments(base), loadExperiments(base), networkExperiments(few(base)), clockExperiments(few(base)), deadlineExperiments(few(base)))
}

func scoreFigure(name, title, xLabel, caption string) figure {
	return figure{name: name, title: title, xLabel: xLabel, yLabel: scoreLabel, caption: caption}
}

func gapExperiments(base sim.Config) []sweep {
	gaps := vary(func(c *sim.Config, gap time.Duration) { c.Gap = gap },
		0, 10*ns, 30*ns, 100*ns, 300*ns, us, 5*us, 15*us, 50*us, 100*us, 500*us)
	return []sweep{
		{
			scoreFigure("gap", "Gap between events", "gap",
				"The paper finds its method mostly ahead of TrueTime, both perfect at 500 µs, and its own below zero at a gap of 0. "+
					"Where the line for corrected covers that for tommy, the clock model accounts for the whole gain."),
			gaps, scores(spaced(base, sim.Even), sim.Methods()...),
		},
		{
			scoreFigure("gap-poisson", "Gap between events, at random times", "mean gap",
				"Not in the paper. With Poisson spacing some events are much closer than the mean gap."),
			gaps, scores(spaced(base, sim.Poisson), sim.Methods()...),
		},
	}
}

func loadExperiments(base sim.Config) []sweep {
	small := few(base)
	events := vary(func(c *sim.Config, n int) { c.Events = n }, 25, 50, 100, 150, 200, 250)
	return []sweep{
		{
			scoreFigure("threshold", "Edge threshold", "threshold",
				"The paper finds 0.5 best, with a slight fall above it and a sharp one below. Here a pair with both edges, or none, shares a batch."),
			vary(func(c *sim.Config, p float64) { c.Threshold = p }, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
			[]curve{scoreAt(small, sim.Tommy, 100*ns), scoreAt(small, sim.Tommy, us), scoreAt(small, sim.Paper, 100*us), scoreAt(small, sim.Paper, 10*us)},
		},
		{
			scoreFigure("clients", "Number of clients", "clients sending",
				"The paper finds no effect. It leaves each client's own order unused; here both methods use it."),
			vary(func(c *sim.Config, n int) { c.Senders = n }, fractions(base.Clients)...),
			[]curve{scoreAt(base, sim.Tommy, 100*ns), scoreAt(base, sim.Tommy, 10*us), scoreAt(base, sim.Paper, 500*us), scoreAt(base, sim.Paper, 10*us)},
		},
		{
			scoreFigure("events-whole", "Number of events, all pairs scored", "events",
				"The paper finds that the score rises, only because distant pairs are easy."),
			events, []curve{wholeScoreAt(small, sim.Tommy, 100*ns), wholeScoreAt(small, sim.Tommy, 10*ns), wholeScoreAt(small, sim.Paper, 10*us)},
		},
		{
			scoreFigure("events-windowed", "Number of events, scored in windows", "events",
				"The paper finds that scoring in windows removes that rise."),
			events, []curve{scoreAt(small, sim.Tommy, 100*ns), scoreAt(small, sim.Tommy, 10*ns), scoreAt(small, sim.Paper, 10*us)},
		},
	}
}

func networkExperiments(base sim.Config) []sweep {
	base.Gap = us
	latency := scoreFigure("latency", "Latency models", "one-way delays",
		"The paper finds that the distribution of delays matters. Only in congested does a queue last over many probes.")
	fit := scoreFigure("fit", "Fitted against empirical delays", "shape fitted to the delays",
		"The paper scores best on the delays as measured, and worse on each shape fitted to them.")
	latency.bars, fit.bars = true, true
	return []sweep{
		{
			latency, vary(func(c *sim.Config, name string) { c.Latency = name }, sim.Latencies()...),
			[]curve{scoreAt(base, sim.Tommy, us), scoreAt(base, sim.Tommy, 100*ns), scoreAt(base, sim.Paper, us), scoreAt(base, sim.FIFO, us)},
		},
		{
			fit, vary(func(c *sim.Config, shape string) { c.Fit = shape }, sim.Fits()...),
			[]curve{scoreAt(base, sim.Tommy, us), scoreAt(base, sim.Tommy, 100*ns), scoreAt(base, sim.Paper, 15*us)},
		},
		{
			scoreFigure("asymmetry", "Asymmetric paths", "deviation of the clients' asymmetries",
				"Not in the paper. No probe can see asymmetry, and the sequencer is not told of it here. Gaps are 1 µs."),
			vary(func(c *sim.Config, a time.Duration) { c.Asymmetry = a }, 0, 100*ns, us, 10*us, 100*us),
			scores(base, sim.Tommy, sim.Corrected, sim.Paper, sim.FIFO),
		},
	}
}

func clockExperiments(base sim.Config) []sweep {
	drifts := vary(func(c *sim.Config, ppm float64) { c.Drift = ppm }, 0, 100, 200, 300, 400)
	var byInterval, stable []curve
	for _, interval := range []time.Duration{100 * ms, time.Second} {
		config := base
		config.ProbeInterval = interval
		curves := []curve{
			scoreAt(config, sim.Tommy, us), scoreAt(config, sim.Paper, 15*us),
			{"tommy's windows", config, func(r sim.Result) float64 { return r.Stable / 1e3 }},
			{"the paper's windows", config, func(r sim.Result) float64 { return r.PaperStable / 1e3 }},
		}
		for i := range curves {
			curves[i].name += fmt.Sprintf(", probes every %v", interval)
		}
		byInterval, stable = append(byInterval, curves[:2]...), append(stable, curves[2:]...)
	}
	return []sweep{
		{
			scoreFigure("probe-interval", "Probe interval", "time between probes", "The paper finds that fairness falls as the interval grows."),
			vary(func(c *sim.Config, d time.Duration) { c.ProbeInterval = d }, 30*ms, 100*ms, 300*ms, time.Second, 3*time.Second),
			[]curve{scoreAt(base, sim.Tommy, 100*ns), scoreAt(base, sim.Tommy, us), scoreAt(base, sim.Tommy, 15*us), scoreAt(base, sim.Paper, 15*us)},
		},
		{
			scoreFigure("drift", "Drift", "deviation of the drifts (ppm)", "The paper finds that drift lowers fairness, the more so with rare probes."),
			drifts, byInterval,
		},
		{
			figure{
				name: "stable-time", title: "Stable time against clock error", xLabel: "deviation of the drifts (ppm)", yLabel: "stable time (µs)",
				caption: "How far past an event all other clocks must be before it is first with probability 1. The paper finds that this grows " +
					"in proportion to the error. Tommy itself waits less than either: only until the threshold is passed.",
			},
			drifts, stable,
		},
	}
}

type calibrationCase struct {
	name   string
	config sim.Config
}

// calibrationCases use gaps so short that every decile above a half has boundaries.
func calibrationCases(base sim.Config) []calibrationCase {
	base.Gap, base.Spacing = 100*ns, sim.Poisson
	congested, asymmetric := few(base), few(base)
	congested.Latency, asymmetric.Asymmetry = sim.Congested, us
	return []calibrationCase{
		{"poisson spacing", base},
		{"even spacing", spaced(base, sim.Even)},
		{"poisson, congested", congested},
		{"poisson, 1µs of asymmetry", asymmetric},
	}
}

func calibration(cases []calibrationCase, results outcomes) figure {
	f := figure{
		name: "calibration", title: "Calibration", xLabel: "confidence", yLabel: "share that were right",
		details: []string{"boundaries"}, diagonal: true,
		caption: "Not in the paper. Of the boundaries between batches that were given a confidence, how many were right, by decile, at 100 ns gaps. " +
			"The grey line is perfect. Confidence assumes that any gap is as likely as another, which even spacing makes untrue.",
	}
	for _, c := range cases {
		var pooled sim.Calibration
		for _, result := range results[c.config] {
			pooled.Merge(result.Calibration)
		}
		line := series{name: c.name}
		for _, d := range pooled {
			if d.Boundaries >= sim.WellFilled {
				line.points = append(line.points, point{d.Confidence, d.Observed, []float64{float64(d.Boundaries)}})
			}
		}
		f.series = append(f.series, line)
	}
	return f
}
