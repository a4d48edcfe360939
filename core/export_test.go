package core

import "testing"

// WithoutAVX512 has the rest of a test use AVX2 at most.
func WithoutAVX512(t *testing.T) { without(t, &hasAVX512) }

// WithoutVectors has the rest of a test use the portable code. It reports whether that changes anything.
func WithoutVectors(t *testing.T) bool {
	WithoutAVX512(t)
	return without(t, &hasAVX2)
}

func without(t *testing.T, feature *bool) (had bool) {
	had, *feature = *feature, false
	t.Cleanup(func() { *feature = had })
	return had
}

// WithoutRuns makes a Sequencer use the general method alone.
func (s *Sequencer) WithoutRuns() { s.run.backoff = 1 << 60 }
