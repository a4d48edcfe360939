package server

import (
	"context"
	"os"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/commit"
	"example.com/tommy/internal/sequencer/rerequest"
	"example.com/tommy/internal/store/cluster"
	"example.com/tommy/internal/store/journal"
)

const housekeeping = 250 * time.Millisecond

// storage is a journal, as those see it who do not append to it.
type storage interface {
	Maintain() error
	Written() uint64
	Kept() int64
}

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
	stored := journal.Config{SegmentSize: int64(settings.Segment), Retention: int64(settings.Retention), BootID: boot}
	if s.config.Cluster.Replica != 0 {
		return s.openReplica(dir, stored) // the Raft log is what is synced
	}
	if _, err := os.Stat(dir.Path(cluster.StateDir)); err == nil {
		return s.config.Problem("journal.dir", "%s is a replica's journal, and a single server would fork the cluster's feed; configure [cluster], or delete its %s folder to leave the cluster for good", dir, cluster.StateDir)
	}
	stored.SyncAlways = settings.Sync == "always"
	return s.recoverJournal(dir, stored)
}

func (s *Server) recoverJournal(dir journal.Dir, stored journal.Config) error {
	opened, recovery, err := journal.Open(dir, stored)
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

func (s *Server) newArchive(session mold.Session) rerequest.Archive {
	if s.journal == nil {
		return nil
	}
	return journal.NewArchive(journal.Dir(s.config.Journal.Dir), session)
}

// keepHouse does the journal's slow work.
func (s *Server) keepHouse(ctx context.Context) error {
	ticker := time.NewTicker(housekeeping)
	defer ticker.Stop()
	for failing := false; s.journal != nil; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		err := s.journal.Maintain()
		if err != nil && !failing {
			s.log.Error("cannot sync or delete old journal segments", "error", err)
		}
		failing = err != nil
	}
	return nil
}
