package clock

// MaxDrift is how fast a host's clock is taken to leave UTC at most while nobody measures it, in
// parts per million. It is NTP's frequency tolerance (RFC 5905, PHI).
const MaxDrift = 15

// UTC is what a time daemon knew of the steady clock at one moment. All are in nanoseconds.
type UTC struct {
	// Time is that moment, on the steady clock.
	Time int64
	// Offset is UTC minus the steady clock.
	Offset int64
	// Error is how far off Offset can be, either way. It is 0 if nothing is known.
	Error int64
}

// Known reports whether u says anything of UTC.
func (u UTC) Known() bool { return u.Error > 0 }

// Drifted returns how far a clock can drift in so many nanoseconds, forwards or backwards.
func Drifted(elapsed int64) int64 { return (abs(elapsed)/1e6 + 1) * MaxDrift }
