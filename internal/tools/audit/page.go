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
	"bars":    bars,
	"second":  second,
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
	return curve{points.String(), time.Duration(low).String(), time.Duration(high).String(), second(from), second(to)}
}

func second(ns int64) string { return strings.Replace(inspect.Time(ns)[:19], "T", " ", 1) }

// bar is a period in a box of 100 by 100, whose top is twice the limit against UTC.
type bar struct {
	X, Y, Width, Height float64
	Class               string
}

// bars draws a clock's bounds, and its unknown periods over them. None is too narrow to see.
func bars(r *UTCReport, c *UTCClock) (all []bar) {
	scale := 100 / float64(max(r.To-r.From, 1))
	draw := func(p UTCPeriod, height float64, class string) {
		all = append(all, bar{float64(p.From-r.From) * scale, 100 - height, max(float64(p.To-p.From)*scale, 0.2), height, class})
	}
	for _, p := range c.Bounds {
		draw(p, min(50*float64(p.Bound)/float64(r.Limit), 100), map[bool]string{false: "within", true: "wider"}[p.wider()])
	}
	for _, p := range c.Periods {
		if p.unknown() {
			draw(p, 100, "unknown")
		}
	}
	return all
}

// WriteHTML writes the report as one page that loads nothing from elsewhere.
func (r *Report) WriteHTML(out io.Writer) error { return page.Execute(out, r) }
