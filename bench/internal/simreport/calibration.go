package simreport

import "example.com/tommy/bench/internal/sim"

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
