package wire

import "math"

// Clock is the line by which the sequencer corrects a client's timestamps. It rides behind an
// Ack's lists, where a client that does not know it ignores it.
type Clock struct {
	Known            bool  // if not, the Ack ends with its lists
	Local, Reference int64 // one instant, on the client's clock and on the sequencer's
	Drift            int64 // what the sequencer's clock gains in a nanosecond, in units of 2^-40
	Uncertainty      int64
}

const (
	clockSize = 32
	driftUnit = 1 << 40
	maxDrift  = driftUnit / 8
)

// Rate returns Drift as a ratio.
func (c Clock) Rate() float64 { return float64(c.Drift) / driftUnit }

// ToReference puts a time of the client's on the sequencer's clock.
func (c Clock) ToReference(local int64) int64 {
	elapsed := local - c.Local
	return c.Reference + elapsed + int64(math.Round(float64(elapsed)*c.Rate()))
}

// ToLocal is the inverse of ToReference.
func (c Clock) ToLocal(reference int64) int64 {
	elapsed := reference - c.Reference
	return c.Local + elapsed - int64(math.Round(float64(elapsed)*c.Rate()/(1+c.Rate())))
}

func appendClock(dst []byte, c *Clock) []byte {
	if !c.Known {
		return dst
	}
	dst = be.AppendUint64(be.AppendUint64(dst, uint64(c.Local)), uint64(c.Reference))
	return be.AppendUint64(be.AppendUint64(dst, uint64(c.Drift)), uint64(c.Uncertainty))
}

func parseClock(src []byte) Clock {
	if len(src) < clockSize {
		return Clock{}
	}
	c := Clock{true, int64(be.Uint64(src)), int64(be.Uint64(src[8:])), int64(be.Uint64(src[16:])), int64(be.Uint64(src[24:]))}
	if c.Drift < -maxDrift || c.Drift > maxDrift || c.Uncertainty < 0 {
		return Clock{}
	}
	return c
}
