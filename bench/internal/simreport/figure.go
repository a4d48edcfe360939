package simreport

import (
	"bytes"
	"encoding/csv"
	"image/color"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const width, height, legendRow vg.Length = 480, 270, 14

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = []color.RGBA{{0, 114, 178, 255}, {230, 159, 0, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {90, 90, 90, 255}}

type figure struct {
	name, title, caption string
	xLabel, yLabel       string
	labels               []string // of x = 0, 1, 2 and so on; nil if x is a number in its own right
	details              []string // names of the points' details
	series               []series
	bars, logY, diagonal bool
	closeUp              bool // the y axis spans only the values
	apart                bool // the last setting is of another kind, so no line leads to it
}

type series struct {
	name   string
	points []point
}

type point struct {
	x, y    float64
	details []float64 // for the CSV only
}

func (s series) Len() int                { return len(s.points) }
func (s series) XY(i int) (x, y float64) { return s.points[i].x, s.points[i].y }
func (s series) Value(i int) float64     { return s.points[i].y }

func (f figure) csv() ([]byte, error) {
	number := func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) }
	rows := [][]string{slices.Concat([]string{"series", f.xLabel, f.yLabel}, f.details)}
	for _, s := range f.series {
		for i, p := range s.points {
			row := []string{s.name, number(p.x), number(p.y)}
			if f.labels != nil {
				row[1] = f.labels[i]
			}
			for _, detail := range p.details {
				row = append(row, number(detail))
			}
			rows = append(rows, row)
		}
	}
	var text bytes.Buffer
	err := csv.NewWriter(&text).WriteAll(rows)
	return text.Bytes(), err
}

func (f figure) svg() ([]byte, error) {
	p := f.axes()
	// The legend goes above the plot in two columns, where it hides no line.
	legends := [2]plot.Legend{plot.NewLegend(), plot.NewLegend()}
	for i, s := range f.series {
		if s.Len() == 0 {
			continue
		}
		thumbnails, err := f.add(p, i)
		if err != nil {
			return nil, err
		}
		legends[i%2].Add(s.name, thumbnails...)
	}
	f.setRange(p)
	top := legendRow * vg.Length(1+(len(f.series)+1)/2)
	image := vgsvg.New(width, height+top)
	canvas := draw.New(image)
	canvas.FillPolygon(color.White, []vg.Point{{}, {X: width}, canvas.Max, {Y: height + top}})
	p.Draw(draw.Crop(canvas, 4, -16, 4, -top))
	for i, legend := range legends {
		legend.Top, legend.Left, legend.Padding = true, true, 3
		useSans(10, &legend.TextStyle)
		legend.Draw(draw.Crop(canvas, 40+vg.Length(i)*(width-40)/2, 0, 0, -4))
	}
	var text bytes.Buffer
	_, err := image.WriteTo(&text)
	return text.Bytes(), err
}

func useSans(size vg.Length, styles ...*draw.TextStyle) {
	for _, style := range styles {
		style.Font.Variant, style.Font.Size = "Sans", size
	}
}

func (f figure) axes() *plot.Plot {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = f.xLabel, f.yLabel
	p.X.Label.Padding, p.Y.Label.Padding = 6, 6
	useSans(11, &p.X.Label.TextStyle, &p.Y.Label.TextStyle)
	useSans(8.5, &p.X.Tick.Label, &p.Y.Tick.Label)
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)
	if f.labels != nil {
		var ticks plot.ConstantTicks
		for i, label := range f.labels {
			ticks = append(ticks, plot.Tick{Value: float64(i), Label: label})
		}
		p.X.Tick.Marker = ticks
	}
	if f.diagonal {
		perfect := plotter.NewFunction(func(x float64) float64 { return x })
		perfect.Color = color.Gray{Y: 160}
		p.Add(perfect)
	}
	return p
}

func (f figure) add(p *plot.Plot, i int) ([]plot.Thumbnailer, error) {
	colour := palette[i%len(palette)]
	if f.bars {
		const barWidth = 9
		bars, err := plotter.NewBarChart(f.series[i], barWidth)
		if err != nil {
			return nil, err
		}
		bars.Color, bars.LineStyle.Width, bars.Offset = colour, 0, barWidth*vg.Length(2*i+1-len(f.series))/2
		p.Add(bars)
		return []plot.Thumbnailer{bars}, nil
	}
	line, marks, err := plotter.NewLinePoints(f.series[i])
	if err != nil {
		return nil, err
	}
	if f.apart {
		line.XYs = line.XYs[:len(line.XYs)-1]
	}
	line.Color, line.Width, line.Dashes = colour, 1.5, plotutil.Dashes(i%2)
	marks.Color, marks.Shape, marks.Radius = colour, plotutil.Shape(i), 3
	p.Add(line, marks)
	return []plot.Thumbnailer{line, marks}, nil
}

func (f figure) setRange(p *plot.Plot) {
	switch {
	case f.diagonal:
		p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = min(p.X.Min, 0.5), 1, min(p.Y.Min, 0.5), 1
	case f.closeUp:
	case f.logY:
		p.Y.Scale, p.Y.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
		p.Y.Min, p.Y.Max = min(p.Y.Min, 1), max(p.Y.Max, 100)
	case f.yLabel == scoreLabel:
		var ticks plot.ConstantTicks
		for i := -5; i <= 5; i++ {
			ticks = append(ticks, plot.Tick{Value: float64(i) / 5, Label: strconv.FormatFloat(float64(i)/5, 'f', 1, 64)})
		}
		p.Y.Min, p.Y.Max, p.Y.Tick.Marker = min(p.Y.Min, 0), 1, ticks
	default:
		p.Y.Min = min(p.Y.Min, 0)
	}
	if f.bars {
		p.X.Tick.Label.Font.Size = 7.5 // names are longer than numbers
		p.X.Min, p.X.Max = -0.3, float64(len(f.labels))-0.7
	}
}
