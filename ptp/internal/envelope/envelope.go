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
