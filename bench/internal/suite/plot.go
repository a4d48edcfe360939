package suite

import (
	"errors"
	"image/color"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"example.com/tommy/bench/internal/wirebench"
)

// plotLatency draws latency against load into a file, whose extension gives the format.
func (r *Report) plotLatency(path string) error {
	if len(r.Latency) == 0 {
		return errors.New("--plot draws latency, which was not measured; add it to --only")
	}
	p := plot.New()
	p.Title.Text = "Latency against load: p50 solid, p99 dashed"
	p.X.Label.Text, p.Y.Label.Text = "thousands of events a second", "µs"
	p.Y.Scale, p.Y.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	p.Legend.Top, p.Legend.Left = true, true
	p.Add(plotter.NewGrid())
	for _, curve := range []struct {
		name  string
		color color.RGBA
		of    func(LatencyPoint) wirebench.Percentiles
	}{
		{"Tommy adds", color.RGBA{0, 114, 178, 255}, func(at LatencyPoint) wirebench.Percentiles { return at.Tommy.Latency.Added }},
		{"fairness needs", color.RGBA{0, 158, 115, 255}, func(at LatencyPoint) wirebench.Percentiles { return at.Tommy.Latency.Fairness }},
		{"plain sequencer", color.RGBA{213, 94, 0, 255}, func(at LatencyPoint) wirebench.Percentiles { return at.Plain.Latency.Total }},
	} {
		var medians, tails plotter.XYs
		for _, at := range r.Latency {
			if strings.HasSuffix(at.Load, "%") {
				medians = append(medians, plotter.XY{X: at.Rate / 1e3, Y: max(float64(curve.of(at).P50)/1e3, 1)})
				tails = append(tails, plotter.XY{X: at.Rate / 1e3, Y: max(float64(curve.of(at).P99)/1e3, 1)})
			}
		}
		median, points, medianErr := plotter.NewLinePoints(medians)
		tail, tailErr := plotter.NewLine(tails)
		if err := errors.Join(medianErr, tailErr); err != nil {
			return err
		}
		median.Color, points.Color, points.Shape = curve.color, curve.color, draw.CircleGlyph{}
		tail.Color, tail.Dashes = curve.color, []vg.Length{4, 3}
		p.Add(median, points, tail)
		p.Legend.Add(curve.name, median)
	}
	p.X.Min, p.Y.Min, p.Y.Max = 0, min(p.Y.Min, 10), max(4*p.Y.Max, 1e6)
	return p.Save(16*vg.Centimeter, 10*vg.Centimeter, path)
}
