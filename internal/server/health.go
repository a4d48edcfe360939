package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/server/monitor"
	"example.com/tommy/internal/store"
	"example.com/tommy/internal/store/journal"
)

const (
	maintainInterval = 250 * time.Millisecond
	// maintainTries is how often in a row the journal's slow work fails before that is a fault.
	maintainTries = 8
	// noticeTime is how long something that is over stays on show, so that an alert carries it.
	noticeTime = 15 * time.Minute
)

// health is what the server knows of its storage, beside what the store says itself.
type health struct {
	disk         *watchedDisk // nil without a journal
	atStart      error        // a replica's problem before it ran
	diskFree     atomic.Int64
	unkept       atomic.Pointer[error] // why the journal's slow work keeps failing
	diskFault    atomic.Pointer[error] // that, or a hang
	upkeepErrors atomic.Uint64
	scrubbed     atomic.Uint64
	unreadable   chan error // from re-requests to the scrubber
	warnings     warnings
}

func load(from *atomic.Pointer[error]) error {
	if err := from.Load(); err != nil {
		return *err
	}
	return nil
}

// warnings are the troubles that leave a server ready, the latest of each kind.
type warnings struct {
	sync.Mutex
	byKind map[monitor.TroubleKind]warning
}

type warning struct {
	detail string
	until  int64 // 0 for as long as it is not withdrawn
}

// set shows a warning until it is set to nothing.
func (w *warnings) set(kind monitor.TroubleKind, detail string) { w.put(kind, warning{detail, 0}) }

// notice shows a warning for noticeTime.
func (w *warnings) notice(kind monitor.TroubleKind, detail string) {
	w.put(kind, warning{detail, clock.Now() + int64(noticeTime)})
}

func (w *warnings) put(kind monitor.TroubleKind, shown warning) {
	w.Lock()
	defer w.Unlock()
	if w.byKind == nil {
		w.byKind = map[monitor.TroubleKind]warning{}
	}
	w.byKind[kind] = shown
}

func (w *warnings) list(now int64) (troubles []monitor.Trouble) {
	w.Lock()
	defer w.Unlock()
	for _, kind := range monitor.TroubleKinds {
		if shown := w.byKind[kind]; shown.detail != "" && (shown.until == 0 || now < shown.until) {
			troubles = append(troubles, monitor.Trouble{Kind: kind, Detail: shown.detail})
		}
	}
	return troubles
}

// storeProblem says why this server cannot store. It needs nothing of the ordering thread.
func (s *Server) storeProblem() error {
	err := s.store.Problem()
	if fault := load(&s.health.diskFault); fault != nil && (err == nil || errors.Is(err, store.ErrNoLeader)) {
		return fault
	}
	return err
}

// troubles returns all that is wrong with the history, its storage and the network.
func (s *Server) troubles() []monitor.Trouble {
	troubles, err, kind := s.health.warnings.list(clock.Now()), s.storeProblem(), monitor.CannotStore
	troubles = append(troubles, s.network.state.Load().troubles...)
	switch {
	case err == nil || errors.Is(err, store.ErrNoLeader):
		return troubles
	case errors.Is(err, store.ErrUntrusted):
		kind = monitor.Untrusted
	case errors.Is(err, store.ErrHung):
		kind = monitor.Hung
	}
	return append([]monitor.Trouble{{Kind: kind, Detail: err.Error()}}, troubles...)
}

func (s *Server) noteAbandonedSession(cause string) {
	s.health.warnings.notice(monitor.SessionAbandoned, "a new session was begun, since published messages may be missing from the journal: "+cause)
}

// tendJournal runs all that looks after the journal. Each has a goroutine, since a disk may hang any but the first.
func (s *Server) tendJournal(ctx context.Context, start func(func() error)) {
	if s.health.disk == nil {
		return
	}
	start(func() error { return every(ctx, watchInterval, s.watchDisk()) })
	start(func() error { return every(ctx, maintainInterval, s.maintainJournal()) })
	start(func() error {
		s.awaitRebuild(ctx)
		return s.newScrubber().run(ctx)
	})
}

// awaitRebuild returns once a replica that started untrusted has set its journal aside. That can
// be over between two scrapes, so it leaves a notice.
func (s *Server) awaitRebuild(ctx context.Context) {
	if !errors.Is(s.health.atStart, store.ErrUntrusted) {
		return
	}
	_ = every(ctx, watchInterval, func() error {
		if errors.Is(s.store.Problem(), store.ErrUntrusted) {
			return nil
		}
		s.health.warnings.notice(monitor.Repaired, "the journal was set aside, since at the start "+s.health.atStart.Error())
		return io.EOF
	})
}

// every does some work at an interval, until it fails or ctx ends.
func every(ctx context.Context, interval time.Duration, work func() error) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if err := work(); err != nil {
			return err
		}
	}
}

// watchDisk passes the disk's faults on. It does not log, since the log may be on that disk.
func (s *Server) watchDisk() func() error {
	shown := new(snapshot)
	return func() error {
		s.stats.Load(shown)
		fault := s.health.disk.tick(shown.Time != 0 && !healthy(shown))
		if fault == nil {
			fault = load(&s.health.unkept)
		}
		if s.health.diskFault.Store(&fault); s.replica != nil {
			s.replica.SetDiskFault(fault)
		}
		return nil
	}
}

// maintainJournal does the journal's slow work. A failed sync stops the server, since only the
// next start can make up for it. Any other error may pass.
func (s *Server) maintainJournal() func() error {
	failures := 0
	return func() error {
		s.measureDisk()
		switch err := s.store.Maintain(); {
		case errors.Is(err, journal.ErrSync):
			s.health.unkept.Store(&err)
			return err
		case err == nil:
			failures = 0
			s.health.unkept.Store(nil)
		default:
			s.health.upkeepErrors.Add(1)
			err = fmt.Errorf("cannot sync or delete old journal segments: %w", err)
			if failures++; failures == 1 {
				s.log.Warn("will try the journal's upkeep again", "error", err)
			} else if failures >= maintainTries {
				s.health.unkept.Store(&err)
			}
		}
		return nil
	}
}

// measureDisk is not left to a scrape, which must be answered while the disk hangs.
func (s *Server) measureDisk() {
	defer s.health.disk.begin(callFolder).Store(0)
	free := int64(-1)
	if disk := new(unix.Statfs_t); unix.Statfs(s.config.Journal.Dir, disk) == nil {
		free = int64(disk.Bavail) * disk.Bsize
	}
	s.health.diskFree.Store(free)
}

// reportingArchive tells the scrubber of what a re-request could not read.
type reportingArchive struct {
	*journal.Archive
	failures chan<- error
}

func (a reportingArchive) Read(dst []byte, from uint64, maxSize, maxCount int) ([]byte, int, error) {
	dst, count, err := a.Archive.Read(dst, from, maxSize, maxCount)
	if err != nil {
		select {
		case a.failures <- err:
		default: // one is waiting, and the responder counts each
		}
	}
	return dst, count, err
}
