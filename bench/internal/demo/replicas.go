package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/store/cluster"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

const (
	// skewStep is how far each replica's clock is ahead of the one before.
	skewStep = 3 * time.Second
	// leaderAbsence is long enough that the others elect a leader and go on without the killed one.
	leaderAbsence = 1500 * time.Millisecond
	// settleTime is how long no journal may grow before the feed counts as complete. It is over
	// ordering.max_hold, after which a client whose logout was lost is excluded.
	settleTime = 250 * time.Millisecond
)

func (d *demo) replicated() bool { return d.config.Replicas > 1 }

// skews returns how far ahead of this process's clock each server's is.
func (d *demo) skews() (skews []time.Duration) {
	for i := range d.config.Replicas {
		skews = append(skews, time.Duration(i)*skewStep)
	}
	return skews
}

// stopCluster stands in for the end of the session, which a cluster never sends. It waits until
// the journals are level and still, and the subscriber has all that they hold. Then it stops the
// followers, so that the leader has nobody to hand over to and nothing more is committed.
func (d *demo) stopCluster(ctx context.Context) error {
	var before uint64
	leader, err := d.rig.AwaitCluster(ctx, "catch up with each other", settleTime, func(overview cluster.Overview) bool {
		differs := slices.ContainsFunc(overview, func(seen cluster.Seen) bool { return seen.Error != "" || seen.Serial != before })
		before = overview[0].Serial
		return !differs
	})
	if err != nil {
		return err
	}
	kept, err := inspect.Verify(ctx, leader.Journal)
	if err != nil {
		return fmt.Errorf("the leader's journal is wrong: %w", err)
	}
	// A subscriber that stays behind fails the comparison with the journal.
	for start := time.Now(); d.heard.Load() < kept.Next && time.Since(start) < quiet; {
		time.Sleep(5 * time.Millisecond)
	}
	_ = rig.Stop(slices.Delete(slices.Clone(d.servers), leader.Number-1, leader.Number)...) // Run reports how they ended
	_ = leader.Stop()
	return nil
}

func (d *demo) compareJournals() error {
	for i := 1; i < len(d.servers); i++ {
		if err := sameJournal(d.servers[0].Journal, d.servers[i].Journal); err != nil {
			return fmt.Errorf("replicas 1 and %d differ: %w", i+1, err)
		}
	}
	return nil
}

// sameJournal compares two journals' segments byte for byte, from the newest back to where
// retention has cut either.
func sameJournal(a, b journal.Dir) error {
	ours, errA := newestFirst(a)
	theirs, errB := newestFirst(b)
	if err := errors.Join(errA, errB); err != nil {
		return err
	}
	for i, name := range ours[:min(len(ours), len(theirs))] {
		if name != theirs[i] {
			return fmt.Errorf("one has %s where the other has %s", name, theirs[i])
		}
		bytesA, errA := os.ReadFile(a.Path(name))
		bytesB, errB := os.ReadFile(b.Path(name))
		if err := errors.Join(errA, errB); err != nil {
			return err
		}
		if !bytes.Equal(bytesA, bytesB) {
			return fmt.Errorf("%s has other bytes", name)
		}
	}
	return nil
}

func newestFirst(dir journal.Dir) ([]string, error) {
	names, err := dir.List()
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".journal") })
	if slices.Reverse(names); err == nil && len(names) == 0 {
		err = fmt.Errorf("%s has no segment", dir)
	}
	return names, err
}
