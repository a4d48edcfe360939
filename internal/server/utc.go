package server

import (
	"context"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/clock/timedaemon"
	"example.com/tommy/internal/sequencer/engine"
)

const (
	utcInterval = time.Second
	// utcReminder is the failed readings between two log lines. The cause may have changed meanwhile.
	utcReminder = 60
)

// utcReadings holds what this host's time daemon last said of the steady clock.
type utcReadings struct {
	latest  atomic.Pointer[clock.UTC] // nil without a daemon, and until it has been asked
	offered atomic.Pointer[clock.UTC] // nil once the journal has it; a follower's waits for it to lead
}

// handOver is the ordering thread's side.
func (u *utcReadings) handOver(to *engine.Engine) {
	if reading := u.offered.Load(); reading != nil && to.NoteUTC(*reading) {
		u.offered.CompareAndSwap(reading, nil)
	}
}

// watchUTC reads the time daemon, if there is one. The order does not depend on it, so its
// failure leaves the server ready.
func (s *Server) watchUTC(ctx context.Context) error {
	settings := s.config.Clocks
	if settings.TimeDaemon == "" {
		return nil
	}
	daemon, err := timedaemon.New(settings.TimeDaemon, uint8(settings.Domain))
	if err != nil {
		return s.config.Problem("clocks.time_daemon", "%w", err)
	}
	defer daemon.Close()
	failures := 0
	read := func() error {
		reading, err := daemon.UTC()
		before := s.utc.latest.Swap(&reading)
		if err != nil {
			if failures++; failures%utcReminder == 1 {
				s.log.Warn("the offset from UTC is unknown", "because", err.Error())
			}
		} else if failures = 0; before == nil || !before.Known() {
			s.log.Info("the offset from UTC is known", "offset", time.Duration(reading.Offset).String(), "within", time.Duration(reading.Error).String())
		}
		s.utc.offered.Store(&reading)
		s.waiter.Wake()
		return nil
	}
	_ = read() // it returns no error
	return every(ctx, utcInterval, read)
}
