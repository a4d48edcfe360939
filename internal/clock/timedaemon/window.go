package timedaemon

import (
	"time"

	"example.com/tommy/internal/protocol/wire"
)

// Window keeps a daemon's latest corrections.
type Window struct {
	corrections [wire.MaxCorrections]int64
	taken       int
	update      int64
	freshUntil  int64
}

// Add takes a reading made at now, unless it has that measurement already.
func (w *Window) Add(reading Reading, now int64) {
	if w.taken > 0 && reading.Update == w.update {
		return
	}
	if now > w.freshUntil {
		w.taken = 0
	}
	w.corrections[w.taken%len(w.corrections)] = reading.Correction
	w.taken++
	w.update, w.freshUntil = reading.Update, now+int64(max(reading.Lifetime, time.Second))
}

// Clear forgets the corrections, which a step of the system clock has made meaningless.
func (w *Window) Clear() { w.taken = 0 }

// Corrections returns the window, or nothing once the daemon has stopped measuring.
func (w *Window) Corrections(now int64) []int64 {
	if now > w.freshUntil {
		return nil
	}
	return w.corrections[:min(w.taken, len(w.corrections))]
}
