package simreport

import (
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"example.com/tommy/bench/internal/sim"
)

// sweep is a figure that is yet to be measured: each curve at each setting of one parameter.
type sweep struct {
	figure
	settings []setting
	curves   []curve
}

type setting struct {
	label string
	apply func(*sim.Config)
}

type curve struct {
	name   string
	config sim.Config
	value  func(sim.Result) float64
}

func vary[T any](apply func(*sim.Config, T), values ...T) (settings []setting) {
	for _, value := range values {
		settings = append(settings, setting{fmt.Sprint(value), func(c *sim.Config) { apply(c, value) }})
	}
	return settings
}

// scores returns a curve of the windowed score for each method.
func scores(config sim.Config, methods ...string) (curves []curve) {
	for _, method := range methods {
		curves = append(curves, curve{method, config, func(r sim.Result) float64 { return r.RAS[method] }})
	}
	return curves
}

// scoreAt returns a curve of one method's windowed score at one gap.
func scoreAt(config sim.Config, method string, gap time.Duration) curve {
	config.Gap = gap
	c := scores(config, method)[0]
	c.name = fmt.Sprintf("%s, %v gaps", method, gap)
	return c
}

func wholeScoreAt(config sim.Config, method string, gap time.Duration) curve {
	c := scoreAt(config, method, gap)
	c.value = func(r sim.Result) float64 { return r.WholeRAS[method] }
	return c
}

func (c curve) at(s setting) sim.Config {
	s.apply(&c.config)
	return c.config
}

func (s sweep) configs() (configs []sim.Config) {
	for _, c := range s.curves {
		for _, setting := range s.settings {
			configs = append(configs, c.at(setting))
		}
	}
	return configs
}

func (s sweep) read(results outcomes) figure {
	f := s.figure
	for _, setting := range s.settings {
		f.labels = append(f.labels, setting.label)
	}
	for _, c := range s.curves {
		line := series{name: c.name}
		for i, setting := range s.settings {
			var values []float64
			for _, result := range results[c.at(setting)] {
				values = append(values, c.value(result))
			}
			line.points = append(line.points, point{float64(i), stat.Mean(values, nil), []float64{slices.Min(values), slices.Max(values)}})
		}
		f.series = append(f.series, line)
	}
	f.details = []string{"worst_seed", "best_seed"}
	if f.yLabel != scoreLabel {
		f.details = []string{"least", "most"}
	}
	return f
}
