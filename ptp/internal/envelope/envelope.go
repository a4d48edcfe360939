// Package envelope finds a clock's offset and drift from the fastest probes of each
// direction. It is deterministic, and allocates nothing.
package envelope

import "math"

// blockSizes gives horizons of 16 to 1,024 exchanges.
var blockSizes = [...]int{1, 2, 4, 8, 16, 32, 64}

// After the first eagerFits exchanges, bands are fitted only at every fitEvery-th.
const eagerFits, fitEvery = 64, 4

// Filter fits a Band over each of several horizons and blends them. The zero value is empty.
type Filter struct {
	horizons [len(blockSizes)]horizon
	count    int
	Band     Band
}

// Count is the number of exchanges added.
func (f *Filter) Count() int { return f.count }

// Add takes an exchange, which must be later than the last in both directions.
func (f *Filter) Add(points [2]Point) {
	if f.count == 0 {
		f.Band = Band{Anchor: points[Backward].At, Base: points[Backward].Delay/2 - points[Forward].Delay/2}
		for i, size := range blockSizes {
			f.horizons[i].blockSize = size
		}
	}
	f.count++
	for i := range f.horizons {
		f.horizons[i].add(points, f.Band.Drift)
	}
	f.blend(points[Backward].At)
}

// blend weighs the horizons by their errors. What they differ by counts as error too.
func (f *Filter) blend(anchor int64) {
	b := Band{Anchor: anchor, Base: f.Band.Base + int64(f.Band.At(anchor))}
	var total, squares float64
	for i := range f.horizons {
		h := &f.horizons[i]
		if h.dirty && (f.count <= eagerFits || f.count%fitEvery == 1 || h.band.Span == 0) {
			h.fit(anchor, b.Base)
		}
		weight := 1 / (h.band.Error * h.band.Error)
		offset := float64(h.band.Base-b.Base) + h.band.At(anchor)
		total += weight
		b.Offset += weight * offset
		squares += weight * offset * offset
		b.Drift += weight * h.band.Drift
		b.Floor += weight * h.band.Floor
		b.Error += weight * h.band.Error
		b.Span += weight * h.band.Span
		if f.count <= h.blockSize*(blocks-1) {
			break // longer horizons hold nothing more yet
		}
	}
	b.Offset, b.Drift, b.Floor, b.Error, b.Span = b.Offset/total, b.Drift/total, b.Floor/total, b.Error/total, b.Span/total
	b.Error = math.Sqrt(b.Error*b.Error + max(0, squares/total-b.Offset*b.Offset))
	f.Band = b
}

const (
	blocks = 16
	// parts is how many stretches of a horizon are each checked for a point near the band.
	parts = 4
)

// horizon looks back over a fixed number of exchanges. It keeps only the fastest point of
// each block of them, so a long horizon costs no more than a short one.
type horizon struct {
	blockSize int
	filled    int // exchanges in the newest block
	count     int // blocks in use
	fastest   [2][blocks]Point
	band      Band
	dirty     bool
}

func (h *horizon) add(points [2]Point, drift float64) {
	if h.count == 0 || h.filled == h.blockSize {
		h.openBlock(points)
		return
	}
	h.filled++
	for d, p := range points {
		best := &h.fastest[d][h.count-1]
		if float64(p.Delay-best.Delay) < float64(Sign(d))*drift*float64(p.At-best.At) {
			*best = p
			h.dirty = h.dirty || h.band.Excess(d, p) < h.band.Error
		}
	}
}

func (h *horizon) openBlock(points [2]Point) {
	for d, p := range points {
		if h.count == blocks {
			copy(h.fastest[d][:], h.fastest[d][1:])
		}
		h.fastest[d][min(h.count, blocks-1)] = p
	}
	h.count, h.filled, h.dirty = min(h.count+1, blocks), 1, true
}

// fit takes the middle of the drifts that leave the band nearly its widest, since the very
// widest is often one end of a flat stretch.
func (h *horizon) fit(anchor, base int64) {
	var memory [4][blocks]xy
	var points, hulls [2]series
	for d := range points {
		points[d] = memory[d][:h.count]
		for i, p := range h.fastest[d][:h.count] {
			points[d][i] = xy{float64(p.At - anchor), float64(p.Delay - Sign(d)*base)}
		}
		hulls[d] = points[d].lowerHull(memory[2+d][:0])
	}
	var corners [2*blocks + 2]xy
	curve, widest := widths(corners[:0], hulls[Forward], hulls[Backward])
	rough := roughness(points, curve[widest].x)
	nearly := curve[widest].y - rough/2
	low, high := curve.descend(widest, -1, nearly), curve.descend(widest, 1, nearly)
	drift := (low + high) / 2
	forward, backward := hulls[Forward].floor(-drift), hulls[Backward].floor(drift)
	span := -min(points[Forward][0].x, points[Backward][0].x)
	h.band = Band{
		Anchor: anchor, Base: base, Drift: drift, Span: span,
		Offset: (backward - forward) / 2, Floor: (backward + forward) / 2,
		Error: 1 + rough + (high-low)*span/4,
	}
	h.dirty = false
}

// roughness is how far the stretches of a horizon stay from its fastest point. It is large
// if the horizon is too short to catch empty queues, or so long that the drift has changed.
func roughness(points [2]series, drift float64) float64 {
	var r [2]float64
	for d, s := range points {
		parts := min(parts, len(s))
		lowest, sum := math.Inf(1), 0.0
		for i := range parts {
			floor := s[i*len(s)/parts : (i+1)*len(s)/parts].floor(float64(Sign(d)) * drift)
			lowest, sum = min(lowest, floor), sum+floor
		}
		r[d] = max(0, sum/float64(parts)-lowest)
	}
	return (r[0] + r[1]) / 2
}
