package ledger

import (
	"math"

	"example.com/tommy/internal/clock"
)

const boundSize = 35

// AppendBound notes the bound of a client's clock: client 2, anchor 8, low 8, high 8, drift 4,
// wander 4. It follows the clock's note, because that makes the bound unknown. So an unknown
// bound needs no note, and no bound outlives the offset that it was relative to.
func AppendBound(notes []byte, client uint16, b clock.Bound) []byte {
	if !b.Known() || uint64(b.Drift|b.Wander) > math.MaxUint32 {
		return notes
	}
	notes = be.AppendUint16(append(notes, noteBound), client)
	for _, field := range [...]int64{b.Anchor, b.Low, b.High} {
		notes = be.AppendUint64(notes, uint64(field))
	}
	return be.AppendUint32(be.AppendUint32(notes, uint32(b.Drift)), uint32(b.Wander))
}

func parseBound(note []byte) clock.Bound {
	return clock.Bound{
		Anchor: int64(be.Uint64(note[3:])), Low: int64(be.Uint64(note[11:])), High: int64(be.Uint64(note[19:])),
		Drift: int64(be.Uint32(note[27:])), Wander: int64(be.Uint32(note[31:])),
	}
}

// TrueTime returns the earliest and the latest, on the sequencer's clock, that the client can have
// taken a timestamp.
func (c *Clock) TrueTime(timestamp int64) (earliest, latest int64, known bool) {
	return c.Bound.At(timestamp + c.Offset + mulDrift(timestamp-c.Anchor, c.Drift))
}
