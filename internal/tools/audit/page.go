package audit

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"strings"
	"time"

	"example.com/tommy/internal/tools/inspect"
)

//go:embed page.html
var pageSource string

var page = template.Must(template.New("audit").Funcs(template.FuncMap{
	"offsets": func(c *ClientReport) curve {
		return newCurve(c.Clock, func(s Sample) (int64, int64) { return s.Time, s.Offset })
	},
	"uncertainties": func(c *ClientReport) curve {
		return newCurve(c.Clock, func(s Sample) (int64, int64) { return s.Time, s.Uncertainty })
	},
	"deadlines": func(r *Report) curve {
		return newCurve(r.Deadline, func(s DeadlineSample) (int64, int64) { return s.Time, s.Deadline })
	},
	"percent": func(count, of uint64) float64 { return 100 * float64(count) / float64(max(of, 1)) },
	"join":    strings.Join,
}).Parse(pageSource))

// curve is a series scaled into a box of 100 by 100, with the labels of its axes.
type curve struct{ Points, Low, High, From, To string }

func newCurve[T any](samples []T, point func(T) (at, value int64)) (c curve) {
	if len(samples) == 0 {
		return c
	}
	from, low := point(samples[0])
	to, high := from, low
	for _, s := range samples {
		at, value := point(s)
		low, high, from, to = min(low, value), max(high, value), min(from, at), max(to, at)
	}
	var points strings.Builder
	for _, s := range append(samples[:1:1], samples...) { // twice, so that a single sample shows as a dot
		at, value := point(s)
		fmt.Fprintf(&points, "%.1f,%.1f ", 100*float64(at-from)/float64(max(to-from, 1)), 100-100*float64(value-low)/float64(max(high-low, 1)))
	}
	clock := func(ns int64) string { return strings.Replace(inspect.Time(ns)[:19], "T", " ", 1) }
	return curve{points.String(), time.Duration(low).String(), time.Duration(high).String(), clock(from), clock(to)}
}

// WriteHTML writes the report as one page that loads nothing from elsewhere.
func (r *Report) WriteHTML(out io.Writer) error { return page.Execute(out, r) }
