package server

import (
	"fmt"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/cluster"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// updatesPerStep bounds how long datagrams wait while a replica catches up.
const updatesPerStep = 64

// replica is the ordering thread's side of replication. Here a group goes to the cluster, and is
// published and acknowledged when it comes back committed.
type replica struct {
	*cluster.Node
	reign cluster.Reign
	group ledger.Group
}

func (s *Server) openReplica(dir journal.Dir, stored journal.Config) error {
	settings := s.config.Cluster
	secured, err := certs.Load(settings.Certificates, settings.Replica)
	if err != nil {
		return s.config.Problem("cluster.certificates", "%w", err)
	}
	node, committed, err := cluster.Open(cluster.Config{
		Replica: settings.Replica, Peers: settings.Peers, TLS: secured, ElectionTimeout: settings.ElectionTimeout,
		Dir: dir, Journal: stored, Log: s.log,
	})
	if err != nil {
		return err
	}
	s.replica, s.journal, s.ledger, s.session = &replica{Node: node}, node, committed, committed.Session
	s.closers = append(s.closers, node.Close)
	return nil
}

// replicate proposes the engine's output, and takes what the cluster has committed.
// It reports whether there is more to do at once: not if the engine only waits for room.
func (s *Server) replicate(now int64, engineHasMore bool) (more bool, err error) {
	r, updates := s.replica, 0
	if group := s.engine.Output(); r.reign.Term != 0 && !group.Empty() {
		if group.Time = now; r.Propose(r.reign, group) {
			s.engine.NextGroup()
			more = engineHasMore
		}
	}
	for ; updates < updatesPerStep && err == nil; updates++ {
		update := r.Updates.Next()
		if update == nil {
			break
		}
		err = s.takeUpdate(update, now)
		*update = cluster.Update{} // so that the ring keeps no entry alive
	}
	if updates > 0 {
		r.Updates.Release()
		s.engine.Committed(now)
	}
	s.engine.SetPaused(!r.HasLeader() || r.reign.Term != 0 && r.Full())
	return more || updates == updatesPerStep, err
}

func (s *Server) takeUpdate(update *cluster.Update, now int64) error {
	r := s.replica
	switch {
	case update.Reign != nil:
		return s.changeReign(*update.Reign, now)
	case update.Ledger != nil:
		*s.ledger = *update.Ledger
		s.switchFeed(s.ledger.Session, max(s.ledger.Next, 1))
		return nil
	}
	group := &r.group
	if err := group.Parse(update.Group); err != nil {
		return err
	}
	if group.Session != s.ledger.Session {
		s.switchFeed(group.Session, group.First)
	}
	if err := s.ledger.Apply(group); err != nil {
		return fmt.Errorf("a committed group does not apply, which is a bug: %w", err)
	}
	s.commits.History.Append(group.First, group.Count, group.Blocks)
	if r.reign.Term != 0 {
		s.outlet.Publish(group, now)
	}
	return nil
}

func (s *Server) changeReign(reign cluster.Reign, now int64) error {
	s.replica.reign = reign
	if err := s.engine.Follow(); err != nil || reign.Term == 0 {
		s.outlet.Resume(mold.Session{}, 0)
		return err
	}
	session := s.ledger.Session
	if session == (mold.Session{}) || s.ledger.Ended {
		session = mold.NewSession(clock.Now(), session)
	} else {
		s.outlet.Resume(session, s.ledger.Next)
	}
	s.engine.Lead(reign.Term, session, now)
	return nil
}

// switchFeed points re-requests at another session, or at a journal that was replaced.
func (s *Server) switchFeed(session mold.Session, next uint64) {
	s.rerequest.Switch(mold.Session{}, nil)
	s.commits.History.Append(next, 0, nil)
	s.rerequest.Switch(session, s.newArchive(session))
	if s.replica.reign.Term != 0 {
		s.outlet.Resume(session, next)
	}
}
