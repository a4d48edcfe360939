package envelope

import "math"

// The two directions of a path.
const (
	Forward  = 0 // reference to client
	Backward = 1
)

// MaxDrift bounds a fit that rests on too little time to know better.
const MaxDrift = 2e-3

// Point is one direction of one exchange. Delay is receive stamp minus transmit stamp: the
// true delay, less the correction going forward, plus the correction coming back.
type Point struct {
	At    int64 // reference time
	Delay int64
}

// Sign is how the correction enters a direction's Delay.
func Sign(direction int) int64 { return int64(2*direction - 1) }

// Band is the strip between the two directions' points that no point enters. The correction
// runs along its middle. Floats hold only differences from Anchor and Base.
type Band struct {
	Anchor, Base int64
	Offset       float64 // the correction at Anchor, less Base
	Drift        float64
	Floor        float64 // half the width: the one-way delay with empty queues
	Error        float64 // the scale of the likely error at Anchor
	Span         float64 // the time that the points cover
}

// At returns the correction at a reference time, less Base.
func (b *Band) At(t int64) float64 { return b.Offset + b.Drift*float64(t-b.Anchor) }

// Excess returns how long a point seems to have queued. It is negative inside the band.
func (b *Band) Excess(direction int, p Point) float64 {
	s := Sign(direction)
	return float64(p.Delay-s*b.Base) - float64(s)*b.At(p.At) - b.Floor
}

type xy struct{ x, y float64 }

// series is one direction's points, oldest first, relative to a Band's Anchor and Base.
type series []xy

// lowerHull appends the lower convex hull to dst.
func (s series) lowerHull(dst series) series {
	for _, p := range s {
		for n := len(dst); n >= 2; n-- {
			a, b := dst[n-2], dst[n-1]
			if (b.y-a.y)*(p.x-b.x) < (p.y-b.y)*(b.x-a.x) {
				break
			}
			dst = dst[:n-1]
		}
		dst = append(dst, p)
	}
	return dst
}

// floor is the intercept of the highest line of that slope with no point below it.
func (s series) floor(slope float64) float64 {
	lowest := math.Inf(1)
	for _, p := range s {
		if y := p.y - slope*p.x; y < lowest {
			lowest = y
		}
	}
	return lowest
}

// widths appends the corners of the band's width (y) as a function of its drift (x), which
// is concave and piecewise linear, and returns them with the index of the widest.
func widths(dst, forward, backward series) (series, int) {
	f, b, widest := len(forward)-1, 0, 0
	for drift := -MaxDrift; ; {
		fromForward, fromBackward := math.Inf(1), math.Inf(1)
		if f > 0 {
			fromForward = (forward[f-1].y - forward[f].y) / (forward[f].x - forward[f-1].x)
		}
		if b < len(backward)-1 {
			fromBackward = (backward[b+1].y - backward[b].y) / (backward[b+1].x - backward[b].x)
		}
		next := min(fromForward, fromBackward)
		if next >= drift {
			dst = append(dst, xy{drift, forward[f].y - backward[b].x*drift + backward[b].y + forward[f].x*drift})
			if dst[len(dst)-1].y > dst[widest].y {
				widest = len(dst) - 1
			}
			if drift == MaxDrift {
				return dst, widest
			}
			if drift = min(next, MaxDrift); next >= MaxDrift {
				continue
			}
		}
		if fromForward < fromBackward {
			f--
		} else {
			b++
		}
	}
}

// descend returns the x at which the curve has fallen to y, going from its top by step.
func (s series) descend(top, step int, y float64) float64 {
	i := top
	for ; i+step >= 0 && i+step < len(s); i += step {
		if a, b := s[i], s[i+step]; b.y < y {
			return a.x + (b.x-a.x)*(a.y-y)/(a.y-b.y)
		}
	}
	return s[i].x
}

// ErrorAt returns the scale of the likely error at a reference time: it grows with the
// distance from the points.
func (b *Band) ErrorAt(t int64) float64 {
	return b.Error * (1 + 2*max(0, float64(t-b.Anchor))/max(b.Span, 1))
}
