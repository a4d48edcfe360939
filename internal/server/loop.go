package server

import (
	"errors"
	"fmt"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/egress"
	"example.com/tommy/internal/sequencer/engine"
)

const (
	statsInterval = int64(50 * time.Millisecond)
	drainLimit    = int64(5 * time.Second)
)

// snapshot is what the ordering thread shows of itself.
type snapshot struct {
	engine.Stats
	egress.Counts
	Session           mold.Session
	Next, Rank, Epoch uint64
}

// order is the ordering thread.
func (s *Server) order(ready func()) error {
	if err := errors.Join(pin(s.config.Threads.CPU, "threads.cpu"), s.receiver.awaitPinned()); err != nil {
		return err
	}
	if s.config.Ordering.Deadline != (config.Deadline{}) {
		if err := wakePrecisely(); err != nil {
			s.log.Warn("cannot ask for precise timers, so batches may leave 50 µs after their deadline", "error", err)
		}
	}
	s.publishStats(clock.Now())
	ready()
	statsAt, idler := int64(0), idler{waiter: s.waiter}
	for !s.stopping.Load() {
		now, found, err := s.step()
		if err != nil {
			return err
		}
		if now >= statsAt {
			s.publishStats(now)
			statsAt = now + statsInterval
		}
		if !s.config.Threads.Spin {
			idler.quiet, idler.deadline = s.replica == nil && s.engine.Idle(), s.engine.Deadline()
			s.receiver.deadline.Store(idler.deadline)
			idler.sleep(found, now, min(s.engine.NextWake(), s.egress.NextHeartbeat()))
		}
	}
	if s.replica != nil || s.network.lost.Load() { // the session goes on, elsewhere or after a restart
		return nil
	}
	return s.shutDown()
}

// step moves one burst along the whole path. It is the hot path. It returns the datagrams that
// it found, or a full burst if the engine has more to do at once.
func (s *Server) step() (now int64, found int, err error) {
	s.clocks.handOver(s.engine)
	s.utc.handOver(s.engine)
	s.operator.runTask()
	found, err = s.receiver.deliver(s.engine)
	if err != nil {
		return 0, 0, fmt.Errorf("cannot receive: %w", err)
	}
	now = clock.Now()
	s.engine.Advance(now)
	more, err := s.commits.Step(now)
	if more {
		found = max(found, burst)
	}
	if err != nil {
		return now, 0, err
	}
	s.egress.Heartbeat(now)
	if err := s.egress.Flush(); err != nil {
		return now, 0, fmt.Errorf("cannot send: %w", err)
	}
	s.notifySoup()
	return now, found, nil
}

func (s *Server) publishStats(now int64) {
	s.noteActivity(now)
	draft := s.stats.Draft()
	s.engine.Snapshot(&draft.Stats, now)
	draft.Counts = s.egress.Counts
	draft.Next, draft.Rank, draft.Epoch = s.ledger.Next, s.ledger.Rank, s.ledger.Epoch
	draft.Session = s.ledger.Session
	s.stats.Publish()
}

func (s *Server) shutDown() error {
	s.log.Info("draining")
	s.engine.Drain()
	for deadline := clock.Now() + drainLimit; !s.engine.Drained(); {
		now, found, err := s.step()
		if err != nil {
			return err
		}
		if found == 0 {
			s.waiter.Wait(time.Millisecond)
		}
		if now > deadline {
			return errors.New("could not commit the waiting events; their senders keep them, and send them again after a restart")
		}
	}
	s.engine.End()
	if _, err := s.commits.Step(clock.Now()); err != nil {
		return err
	}
	if !s.ledger.Ended {
		return errors.New("the journal's disk is full, so the feed was not ended; a restart resumes it")
	}
	s.notifySoup()
	s.publishStats(clock.Now())
	if err := s.linger(); err != nil {
		return err
	}
	s.log.Info("feed ended", "session", s.ledger.Session.String(), "messages", s.ledger.Next-1)
	return nil
}
