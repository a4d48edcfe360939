package core

import "testing"

// WithoutVectors has the rest of a test use the portable code. It reports whether that changes anything.
func WithoutVectors(t *testing.T) bool {
	had := hasVectors
	hasVectors = false
	t.Cleanup(func() { hasVectors = had })
	return had
}

// WithoutRuns makes a Sequencer use the general method alone.
func (s *Sequencer) WithoutRuns() { s.run.rest = 1 << 60 }
