package deadline

import "math/bits"

// Needs are counted in buckets, 16 to each doubling, from 1 µs to 1 s.
const (
	unitBits = 10
	stepBits = 4
	buckets  = 18 << stepBits
)

// record is what one client's recent events needed.
type record struct {
	events   uint32
	late     uint32
	hopeless uint32 // needed more than the cap
	top      int    // no higher bucket is in use
	changed  bool
	unserved bool
	needs    [buckets]uint32
}

func bucketOf(need int64) int {
	units := uint64(need) >> unitBits
	shift := max(bits.Len64(units)-stepBits-1, 0)
	return min(shift<<stepBits+int(units>>shift), buckets-1)
}

// endOf returns a need that is above all of a bucket's.
func endOf(bucket int) int64 {
	shift := max(bucket>>stepBits-1, 0)
	return int64(bucket-shift<<stepBits+1) << shift << unitBits
}

func (r *record) add(need, limit int64) {
	if need > limit {
		r.hopeless++
	} else if need > 0 {
		bucket := bucketOf(need)
		r.needs[bucket]++
		r.top = max(r.top, bucket)
	}
}

// meetingAllBut returns the least deadline that meets all but so many of the needs within the cap.
func (r *record) meetingAllBut(allowed uint32) int64 {
	for bucket, missed := r.top, uint32(0); bucket >= 0; bucket-- {
		if missed += r.needs[bucket]; missed > allowed {
			return endOf(bucket)
		}
	}
	return 0
}

// halve rounds the running sum and not each bucket, or a thin tail would vanish at once.
func (r *record) halve() {
	r.events, r.late, r.hopeless = r.events/2, r.late/2, r.hopeless/2
	carry := uint32(0)
	for bucket := r.top; bucket >= 0; bucket-- {
		sum := r.needs[bucket] + carry
		r.needs[bucket], carry = sum/2, sum%2
	}
	for r.top > 0 && r.needs[r.top] == 0 {
		r.top--
	}
}
