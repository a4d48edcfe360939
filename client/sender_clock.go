package client

import (
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/wire"
)

// ClockModel is how the sequencer relates this host's clock to its own. It ages, so ask the Sender
// for it at each use.
type ClockModel struct {
	// Offset is the sequencer's clock minus this host's system clock, when the model was asked for.
	Offset time.Duration
	// Drift is how fast Offset grows, in parts per million.
	Drift float64
	// Uncertainty holds 95% of the errors that probes can see. An asymmetric path adds to it.
	Uncertainty time.Duration

	line wire.Clock
}

// Clock returns the model by which the sequencer corrects this sender's timestamps. It is unknown
// while the clock is being measured or is uncertain, between two leaders, after a second without
// an answer, and with a sequencer too old to tell it.
func (s *Sender) Clock() (model ClockModel, known bool) {
	line := s.clockLine()
	if !line.Known {
		return model, false
	}
	system := time.Now().UnixNano()
	return ClockModel{
		Offset: time.Duration(line.ToReference(clock.FromSystem(system)) - system),
		Drift:  line.Rate() * 1e6, Uncertainty: time.Duration(line.Uncertainty), line: line,
	}, true
}

func (s *Sender) clockLine() wire.Clock {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.machine.Clock(clock.Now())
}

// SequencerTime puts a recent reading of this host's clock on the sequencer's, in nanoseconds since 1970.
func (m ClockModel) SequencerTime(t time.Time) int64 { return m.line.ToReference(clock.FromTime(t)) }
