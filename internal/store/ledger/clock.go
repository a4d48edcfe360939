package ledger

import (
	"encoding/binary"
	"math"

	"example.com/tommy/core"
	"example.com/tommy/internal/clock"
)

// MaxWindow is the most corrections in a live window.
const MaxWindow = 64

// MaxClockSize bounds the notes of one client's clock, with its bound.
const MaxClockSize = clockFixedSize + MaxWindow*binary.MaxVarintLen64 + boundSize

const clockFixedSize = 38

// Stamps says where a window's timestamps came from.
type Stamps uint8

// The sources of timestamps. StampsNone means that the clock is a guess from arrival times.
const (
	StampsNone Stamps = iota
	StampsUser
	StampsSoftware
	StampsHardware
	StampsReported
)

var stampNames = [...]string{"none", "user", "software", "hardware", "reported"}

// ParseStamps is the inverse of String.
func ParseStamps(name string) Stamps {
	for stamps, known := range stampNames {
		if name == known {
			return Stamps(stamps)
		}
	}
	return StampsNone
}

func (s Stamps) String() string {
	if int(s) < len(stampNames) {
		return stampNames[s]
	}
	return "unknown"
}

// Clock is a client's part of the model in force. It has no pointers, so that applying an
// epoch allocates nothing.
type Clock struct {
	Anchor, Offset, Drift int64
	Uncertainty           int64
	Stamps                Stamps
	Size                  uint8 // of the window; 0 means that the client has no clock
	Corrections           [MaxWindow]int64
	// Bound is relative to a timestamp with Offset and Drift applied, and no correction.
	Bound clock.Bound
}

// Core returns the clock in the form that the ordering takes. Its window points into c.
func (c *Clock) Core() core.Clock {
	return core.Clock{Anchor: c.Anchor, Offset: c.Offset, Drift: c.Drift, Window: c.Corrections[:c.Size]}
}

// DriftPPM returns the drift in parts per million.
func (c *Clock) DriftPPM() float64 { return float64(c.Drift) * 1e6 / (1 << 40) }

// AppendEpoch notes that a new model is in force. The clocks that changed follow it.
func AppendEpoch(notes []byte, threshold float64) []byte {
	return be.AppendUint64(append(notes, noteEpoch), math.Float64bits(threshold))
}

// AppendClock notes a client's clock: client 2, anchor 8, offset 8, drift 8, uncertainty 8,
// stamps 1, reserved 1, size 1, then the window as varint differences. Size 0 keeps the window.
func AppendClock(notes []byte, client uint16, clock core.Clock, uncertainty int64, stamps Stamps) []byte {
	notes = be.AppendUint16(append(notes, noteClock), client)
	for _, field := range [...]int64{clock.Anchor, clock.Offset, clock.Drift, uncertainty} {
		notes = be.AppendUint64(notes, uint64(field))
	}
	notes = append(notes, byte(stamps), 0, byte(len(clock.Window)))
	previous := int64(0)
	for _, correction := range clock.Window {
		notes, previous = binary.AppendVarint(notes, correction-previous), correction
	}
	return notes
}

func (c *Clock) parse(note []byte) (ok bool) {
	c.Anchor, c.Offset = int64(be.Uint64(note[3:])), int64(be.Uint64(note[11:]))
	c.Drift, c.Uncertainty = int64(be.Uint64(note[19:])), int64(be.Uint64(note[27:]))
	c.Stamps, c.Bound = Stamps(note[35]), clock.Bound{}
	count := note[37]
	if count > MaxWindow {
		return false
	}
	size := clockFixedSize
	previous := int64(0)
	for i := range count {
		difference, read := binary.Varint(note[size:])
		if read <= 0 {
			return false
		}
		previous += difference
		c.Corrections[i], size = previous, size+read
	}
	if count > 0 {
		c.Size = count
	}
	return true
}
