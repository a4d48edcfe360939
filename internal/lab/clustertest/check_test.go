package clustertest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
)

// wellApart is more than twice the uncertainty that a clock may have without being flagged.
const wellApart = int64(50 * time.Millisecond)

// check lets the cluster settle, holds the senders, and tests every promise.
func (s *fixture) check() {
	s.Helper()
	leader := s.leader()
	s.progress()
	defer s.checkFeed()()
	for replica := range s.running {
		s.await(func() error { return s.compareJournals(leader, replica) })
	}
	// Again if retention deletes a segment meanwhile.
	s.observe(func(l *load) error { return l.compareCapture(s.server(leader).Journal) })
}

// checkFeed leaves the senders held.
func (s *fixture) checkFeed() (resume func()) {
	s.Helper()
	l, passed := s.load, false
	l.gate.Lock()
	defer func() {
		if !passed {
			l.gate.Unlock()
		}
	}()
	ctx, cancel := context.WithTimeout(s.Context(), patience)
	defer cancel()
	accepted := 0
	for i, sender := range l.senders {
		s.must(sender.Flush(ctx))
		accepted += len(l.accepted[i])
	}
	s.observe(func(l *load) error {
		if len(l.feed) < accepted {
			return fmt.Errorf("%d events were accepted, and %d are on the feed", accepted, len(l.feed))
		}
		s.must(l.checkOrder())
		return rig.Unless(l.captured > 0, "nothing was captured")
	})
	passed = true
	return l.gate.Unlock
}

func (l *load) checkOrder() error {
	var count [clients]int
	var latest int64
	for _, e := range l.feed {
		at := count[e.client]
		if e.number != l.first[e.client]+uint64(at) || at >= len(l.accepted[e.client]) {
			return fmt.Errorf("%+v follows %d of that client's %d events, from number %d", e, at, len(l.accepted[e.client]), l.first[e.client])
		}
		happened := l.accepted[e.client][at]
		if e.late || e.uncertain || latest-happened.to > wellApart {
			return fmt.Errorf("%+v of %s is flagged or out of order; it follows one that happened %v later",
				e, time.Unix(0, happened.to).Format(time.StampMilli), time.Duration(latest-happened.to))
		}
		count[e.client], latest = at+1, max(latest, happened.from)
	}
	return nil
}

func (s *fixture) segments(replica int) []string {
	paths, err := filepath.Glob(s.server(replica).Journal.Path("*.journal"))
	s.must(err)
	for i := range paths {
		paths[i] = filepath.Base(paths[i])
	}
	return paths
}

// compareJournals wants the same files with the same bytes. Only retention may make one start later.
func (s *fixture) compareJournals(a, b int) error {
	ours, theirs := s.segments(a), s.segments(b)
	if both := min(len(ours), len(theirs)); strings.Contains(s.journal, "retention") {
		ours, theirs = ours[len(ours)-both:], theirs[len(theirs)-both:]
	}
	if len(ours) == 0 || fmt.Sprint(ours) != fmt.Sprint(theirs) {
		return fmt.Errorf("replica %d has %v, and replica %d has %v", a, ours, b, theirs)
	}
	for _, name := range ours {
		one, err := os.ReadFile(s.server(a).Journal.Path(name))
		other, otherErr := os.ReadFile(s.server(b).Journal.Path(name))
		if err != nil || otherErr != nil || !bytes.Equal(one, other) {
			return fmt.Errorf("%s differs between replicas %d and %d: %d and %d bytes (%v, %v)", name, a, b, len(one), len(other), err, otherErr) //nolint:errorlint // either may be nil
		}
	}
	return nil
}

// compareCapture finds a message that was published and then replaced in the journal.
func (l *load) compareCapture(dir journal.Dir) error {
	reader, err := journal.NewReader(dir)
	if err != nil {
		return err
	}
	defer reader.Close()
	for {
		group, err := reader.Next()
		if errors.Is(err, io.EOF) || reader.Torn(err) {
			return rig.Unless(l.captured < reader.Ledger.Next, "message %d was published, and the journal ends before %d", l.captured, reader.Ledger.Next)
		} else if err != nil {
			return err
		}
		for number, blocks := group.First, group.Blocks; number < group.Next() && group.Session.String() == l.session; number++ {
			var message []byte
			message, blocks, _ = mold.NextBlock(blocks)
			if err := l.noteChecksum(number, message); err != nil {
				return err
			}
		}
	}
}
