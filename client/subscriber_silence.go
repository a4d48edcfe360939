package client

import (
	"fmt"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/protocol/feed"
)

// silence tells a dead feed from a quiet market. Its times count from Subscribe.
type silence struct {
	timeout time.Duration // 0 for none
	since   time.Duration // the last packet, or the last ErrSilent
	heard   atomic.Int64  // the last packet, or 0
}

func (s *silence) hear(now time.Duration) {
	s.since = now
	s.heard.Store(max(1, int64(now)))
}

// deadline is when check will fail, unless a packet comes.
func (s *silence) deadline() int64 {
	if s.timeout == 0 || s.timeout > feed.Never-s.since {
		return feed.Never
	}
	return int64(s.since + s.timeout)
}

// check takes a time from before the sockets were last read, so that a pause of this process,
// during which packets queue, is not taken for silence.
func (s *silence) check(now time.Duration) error {
	if int64(now) < s.deadline() {
		return nil
	}
	s.since = now
	return fmt.Errorf("%w: not even a heartbeat for %v; check the sequencer, the feed's address and the interface",
		ErrSilent, (now - time.Duration(s.heard.Load())).Round(time.Millisecond))
}
