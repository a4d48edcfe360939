package server

import (
	"errors"
	"fmt"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/mold"
)

// endSession returns once the next session has begun.
func (s *Server) endSession() (message string, err error) {
	var ended, next mold.Session
	var refusal error
	end := func() {
		ended = s.engine.Output().Session
		next, refusal = s.engine.EndSession(clock.Now())
	}
	if err := s.onOrderingThread(end); err != nil || refusal != nil {
		return "", errors.Join(err, refusal)
	}
	begun := func() (done bool) {
		_ = s.onOrderingThread(func() { done = s.ledger.Session.After(ended) })
		return done
	}
	if !eventually(begun) {
		return "", fmt.Errorf("the end of session %s is not journaled yet; see the log, and check with 'tommy status' before you repeat the command", ended)
	}
	s.log.Info("the operator ended the session", "ended", ended.String(), "session", next.String())
	return fmt.Sprintf("session %s has ended, and session %s has begun", ended, next), nil
}

func (s *Server) logLoss(before, now *snapshot) {
	if now.AbandonedSessions != before.AbandonedSessions {
		s.log.Error("starting a new session, since published messages are missing from the journal", "client", now.LossWitness,
			"cause", "this client has had more events acknowledged than the journal holds; was its disk rolled back?")
		s.noteAbandonedSession(fmt.Sprintf("client %d has had more events acknowledged than it holds", now.LossWitness))
	}
}
