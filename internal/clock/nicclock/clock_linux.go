package nicclock

import (
	"errors"
	"fmt"
	"math"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
)

// Clock is a NIC's clock. It is not safe for concurrent use.
type Clock struct {
	device Device
	read   func() (crossStamp, error)
}

// crossStamp is a cross-timestamp: one instant on both clocks.
type crossStamp struct {
	nic, steady int64
	uncertainty int64 // the most by which the two may be apart
}

func (c crossStamp) ahead() int64 { return c.nic - c.steady }

// Open opens an interface's clock for reading.
func Open(interfaceName string) (*Clock, error) { return OpenDevice(Interface(interfaceName)) }

// OpenDevice is Open for any Device.
func OpenDevice(d Device) (*Clock, error) {
	s, err := support(d)
	if err != nil {
		return nil, err
	}
	if s.ClockIndex < 0 {
		return nil, fmt.Errorf("interface %q has no hardware clock: choose one for which ethtool -T lists one", d.Name())
	}
	if err := d.OpenClock(s.ClockIndex); err != nil {
		return nil, fmt.Errorf("open the clock of interface %q: %w: let this user read /dev/ptp%d", d.Name(), err, s.ClockIndex)
	}
	c := &Clock{device: d}
	for _, c.read = range []func() (crossStamp, error){c.precise, c.extended, c.basic} {
		if _, err = c.read(); err == nil {
			return c, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("read the clock of interface %q: %w: check that it is up", d.Name(), err), d.Close())
}

// Ahead returns the NIC's clock minus the steady clock, now.
func (c *Clock) Ahead() (int64, error) {
	now, err := c.read()
	if err != nil {
		return 0, fmt.Errorf("read the clock of interface %q: %w", c.device.Name(), err)
	}
	return now.ahead(), nil
}

// Close releases the clock.
func (c *Clock) Close() error { return c.device.Close() }

func (c *Clock) precise() (crossStamp, error) {
	r, err := c.device.Precise()
	if err != nil {
		return crossStamp{}, err
	}
	return crossStamp{nic: nanoseconds(r.Device), steady: clock.FromSystem(nanoseconds(r.Realtime))}, nil
}

func (c *Clock) extended() (crossStamp, error) {
	r, err := c.device.Extended()
	if err != nil {
		return crossStamp{}, err
	}
	return tightest(r.Samples, func(i uint32) []unix.PtpClockTime { return r.Ts[i][:] })
}

func (c *Clock) basic() (crossStamp, error) {
	r, err := c.device.Basic()
	if err != nil {
		return crossStamp{}, err
	}
	return tightest(r.Samples, func(i uint32) []unix.PtpClockTime { return r.Ts[2*i:] })
}

// tightest picks the least disturbed among readings of system, NIC and system time.
func tightest(count uint32, reading func(uint32) []unix.PtpClockTime) (crossStamp, error) {
	best := crossStamp{uncertainty: math.MaxInt64}
	for i := range min(count, unix.PTP_MAX_SAMPLES) {
		r := reading(i)
		before, after := nanoseconds(r[0]), nanoseconds(r[2])
		if half := (after - before) / 2; after >= before && half < best.uncertainty {
			best = crossStamp{nanoseconds(r[1]), clock.FromSystem(before + half), half}
		}
	}
	if best.uncertainty == math.MaxInt64 {
		return crossStamp{}, errors.New("the driver gave no usable cross-timestamp")
	}
	return best, nil
}

func nanoseconds(t unix.PtpClockTime) int64 { return t.Sec*1e9 + int64(t.Nsec) }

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
