package server

import (
	"context"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/commit"
	"example.com/tommy/internal/journal"
	"example.com/tommy/internal/mold"
	"example.com/tommy/internal/rerequest"
)

const housekeeping = 250 * time.Millisecond

// openJournal recovers the ledger, and decides in which session the feed goes on.
func (s *Server) openJournal() error {
	settings := s.config.Journal
	if settings.Dir == "" {
		s.log.Warn("no journal: a restart starts a new feed, and may repeat events that were not acknowledged")
		s.session, s.commits.Log = mold.NewSession(clock.Now(), mold.Session{}), commit.Memory{Ledger: s.ledger}
		return nil
	}
	dir := journal.Dir(settings.Dir)
	lock, err := dir.Lock()
	if err != nil {
		return s.config.Problem("journal.dir", "%w", err)
	}
	s.closers = append(s.closers, lock.Close)
	boot, err := journal.BootID()
	if err != nil {
		return err
	}
	opened, recovery, err := journal.Open(dir, journal.Config{
		SegmentSize: int64(settings.Segment), SyncAlways: settings.Sync == "always", Retention: int64(settings.Retention), BootID: boot,
	})
	if err != nil {
		return err
	}
	s.journal, s.ledger, s.commits.Log = opened, opened.Ledger, opened
	s.closers = append(s.closers, opened.Close)
	if cut := recovery.Cut; cut != nil {
		s.log.Warn("cut the journal's torn tail", "file", cut.Path, "offset", cut.Offset, "bytes", recovery.CutBytes, "cause", cut.Cause)
	}
	if recovery.Doubt != "" {
		s.log.Warn("starting a new session, since published messages may be missing from the journal", "cause", recovery.Doubt)
	}
	if s.session, err = commit.Session(opened, recovery, clock.Now()); err == nil && s.session == s.ledger.Session {
		s.log.Info("the feed goes on", "session", s.session.String(), "next_message", s.ledger.Next)
	}
	return err
}

func (s *Server) openArchive() rerequest.Archive {
	if s.journal == nil {
		return nil
	}
	archive := journal.NewArchive(journal.Dir(s.config.Journal.Dir), s.session)
	s.closers = append(s.closers, archive.Close)
	return archive
}

// keepHouse does the journal's slow work, and says what the ordering thread must not stop to say.
func (s *Server) keepHouse(ctx context.Context) error {
	ticker := time.NewTicker(housekeeping)
	defer ticker.Stop()
	shown := new(snapshot)
	for paused, failing := false, false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if s.stats.Load(shown); shown.Paused && !paused {
			s.log.Error("the journal's disk is full; nothing is published or acknowledged until it has room", "dir", s.config.Journal.Dir)
		} else if paused && !shown.Paused {
			s.log.Info("the journal has room again")
		}
		paused = shown.Paused
		if s.journal == nil {
			continue
		}
		err := s.journal.Maintain()
		if err != nil && !failing {
			s.log.Error("cannot sync or delete old journal segments", "error", err)
		}
		failing = err != nil
	}
}
