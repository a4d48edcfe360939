package nicclock

import "math"

const (
	timelineLength = 256
	// A NIC clock has stepped if it strays from its course by more than readingNoise, in
	// nanoseconds, and a change of rate explain. While the course is unknown, maxRate holds.
	readingNoise  = 500
	maxRateChange = 20e-6
	maxRate       = 1000e-6
)

// Timeline puts recent NIC stamps on the steady clock. It interpolates between the
// cross-timestamps on either side of a stamp, so drift does not matter, and never across a
// step. It is not safe for concurrent use.
type Timeline struct {
	clock *Clock
	marks [timelineLength]crossStamp
	count int // of marks since the last step
}

// NewTimeline starts a Timeline with one mark.
func NewTimeline(c *Clock) *Timeline {
	t := &Timeline{clock: c}
	t.Mark()
	return t
}

// Mark takes a cross-timestamp. Call it after reading stamps and before converting them.
func (t *Timeline) Mark() {
	now, err := t.clock.read()
	if err != nil {
		t.count = 0
		return
	}
	if t.count > 0 && t.stepped(now) {
		t.count = 0
	}
	t.marks[t.count%timelineLength] = now
	t.count++
}

func (t *Timeline) back(n int) crossStamp { return t.marks[(t.count-1-n)%timelineLength] }

func (t *Timeline) stepped(now crossStamp) bool {
	first, last := t.back(min(t.count, timelineLength)-1), t.back(0)
	rate, leeway := 0.0, maxRate
	if span := float64(last.steady - first.steady); span > 0 {
		if uncertainty := float64(first.uncertainty+last.uncertainty+readingNoise) / span; uncertainty < maxRate {
			rate, leeway = float64(last.ahead()-first.ahead())/span, uncertainty+maxRateChange
		}
	}
	elapsed := float64(now.steady - last.steady)
	strayed := math.Abs(float64(now.ahead()-last.ahead()) - rate*elapsed)
	return strayed > float64(last.uncertainty+now.uncertainty+readingNoise)+leeway*elapsed
}

// Steady converts a stamp. It fails unless the stamp lies between two marks.
func (t *Timeline) Steady(nic int64) (int64, bool) {
	for n := 1; n < min(t.count, timelineLength); n++ {
		if before, after := t.back(n), t.back(n-1); before.nic <= nic && nic < after.nic {
			share := float64(nic-before.nic) / float64(after.nic-before.nic)
			return nic - before.ahead() - int64(share*float64(after.ahead()-before.ahead())), true
		}
	}
	return 0, false
}
