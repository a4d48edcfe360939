package engine

import (
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/store/ledger"
)

// NoteUTC records how this server's clock stands to UTC. It returns false if it cannot now: only
// a leader's clock is the reference, and format 1 has no such note.
func (e *Engine) NoteUTC(reading clock.UTC) bool {
	if e.following || e.version < 2 || e.paused || e.draining || !e.output.hasRoom() {
		return false
	}
	e.output.Notes = ledger.AppendUTC(e.output.Notes, reading)
	return true
}
