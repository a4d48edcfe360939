package monitor

import "example.com/tommy/internal/clock"

// utc has no series without a time daemon, so that an alert on them holds only where one is set.
func (s sink) utc(reading *clock.UTC) {
	if reading == nil {
		return
	}
	s.flag("utc_known", "1 while the time daemon says how the sequencer's clock stands to UTC.", reading.Known())
	if reading.Known() {
		s.gauge("utc_offset_seconds", "UTC minus the sequencer's clock, by its time daemon.", float64(reading.Offset)/1e9)
		s.gauge("utc_error_seconds", "How far off that offset can be.", float64(reading.Error)/1e9)
	}
}
