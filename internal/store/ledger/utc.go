package ledger

import (
	"iter"

	"example.com/tommy/internal/clock"
)

// AppendUTC notes how the leader's clock stands to UTC. It is evidence for an audit, and no part
// of the ledger's state.
func AppendUTC(notes []byte, reading clock.UTC) []byte {
	notes = be.AppendUint64(append(notes, noteUTC), uint64(reading.Time))
	return be.AppendUint64(be.AppendUint64(notes, uint64(reading.Offset)), uint64(reading.Error))
}

// UTCReadings yields those among the notes.
func UTCReadings(notes []byte) iter.Seq[clock.UTC] {
	return func(yield func(clock.UTC) bool) {
		for note := range ofKind(noteUTC, notes) {
			if !yield(clock.UTC{Time: int64(be.Uint64(note[1:])), Offset: int64(be.Uint64(note[9:])), Error: int64(be.Uint64(note[17:]))}) {
				return
			}
		}
	}
}
