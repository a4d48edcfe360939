package deadline

import (
	"math"
	"math/bits"
)

const (
	recentWords = 256
	recentSlots = recentWords * 64
	maxBurst    = 1024
)

// recent remembers when the latest events happened: a ring of bits, one for each slot of
// corrected time, that spans at least four caps.
type recent struct {
	shift  int   // a slot is 1<<shift nanoseconds
	newest int64 // the latest slot in use
	words  [recentWords]uint64
	// The events of one burst cannot overtake each other, so they count only from the next.
	burst []int64
}

func newRecent(limit int64) recent {
	return recent{shift: bits.Len64(uint64(4 * limit / recentSlots)), newest: math.MinInt64 / 2, burst: make([]int64, 0, maxBurst)}
}

func (r *recent) add(corrected int64) {
	if len(r.burst) < maxBurst { // so many are dense enough to stand for the rest
		r.burst = append(r.burst, corrected>>r.shift)
	}
}

func (r *recent) commit() {
	for _, slot := range r.burst {
		if slot > r.newest {
			for word := max(r.newest>>6, slot>>6-recentWords) + 1; word <= slot>>6; word++ {
				r.words[word&(recentWords-1)] = 0
			}
			r.newest = slot
		}
		if slot >= r.oldest() {
			r.words[slot>>6&(recentWords-1)] |= 1 << (slot & 63)
		}
	}
	r.burst = r.burst[:0]
}

func (r *recent) oldest() int64 { return (r.newest>>6 - recentWords + 1) << 6 }

// after returns about when the first event after a corrected time happened. It skips that time's
// own slot, whose events may be earlier, or the same client's.
func (r *recent) after(corrected int64) (_ int64, found bool) {
	slot := corrected>>r.shift + 1
	if slot < r.oldest() {
		return corrected, true // more than a cap ago, and that is all that matters
	}
	for ; slot <= r.newest; slot = slot&^63 + 64 {
		if word := r.words[slot>>6&(recentWords-1)] >> (slot & 63); word != 0 {
			return (slot + int64(bits.TrailingZeros64(word))) << r.shift, true
		}
	}
	return 0, false
}
