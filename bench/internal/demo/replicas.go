package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/store/cluster"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

const (
	// skewStep is how far each replica's clock is ahead of the one before.
	skewStep = 3 * time.Second
	// leaderAbsence is long enough that the others elect a leader and go on without the killed one.
	leaderAbsence = 1500 * time.Millisecond
	// stillness is how long no journal may grow before the feed counts as complete. It is over
	// ordering.max_hold, after which a client whose logout was lost is excluded.
	stillness = 250 * time.Millisecond
)

func (d *demo) replicated() bool { return d.config.Replicas > 1 }

// skews returns how far ahead of this process's clock each server's is.
func (d *demo) skews() (skews []time.Duration) {
	for i := range d.config.Replicas {
		skews = append(skews, time.Duration(i)*skewStep)
	}
	return skews
}

// planCluster gives each replica an address and a certificate. A replica's number is its index plus one.
func (d *demo) planCluster() (err error) {
	if !d.replicated() {
		return nil
	}
	d.operator.Peers = make(map[int]netip.AddrPort)
	var numbers []int
	for i, at := range d.site.servers {
		numbers = append(numbers, i+1)
		if d.operator.Peers[i+1], err = at.pickPeer(); err != nil {
			return err
		}
	}
	if _, err = certs.Issue(d.load.Keys, numbers); err == nil {
		d.operator.TLS, err = certs.Load(d.load.Keys, 1)
	}
	return err
}

func (d *demo) replicaArguments(index int) []string {
	if !d.replicated() {
		return nil
	}
	arguments := []string{"--replica", strconv.Itoa(index + 1), "--drill-clock-skew", d.skews()[index].String()}
	for number, address := range d.operator.Peers {
		arguments = append(arguments, "--peer", fmt.Sprintf("%d=%s", number, address))
	}
	return arguments
}

// awaitCluster asks the replicas until one leads and they meet a condition. It returns the leader's index.
func (d *demo) awaitCluster(ctx context.Context, goal string, interval time.Duration, met func(cluster.Overview) bool) (int, error) {
	var overview cluster.Overview
	for start := time.Now(); time.Since(start) < serverPatience && ctx.Err() == nil; time.Sleep(interval) {
		if err := d.site.asClient(func() error { overview = d.operator.Survey(); return nil }); err != nil {
			return 0, err
		}
		if leader, err := overview.Leader(); err == nil && met(overview) {
			return leader.Replica - 1, nil
		}
	}
	return 0, fmt.Errorf("the replicas did not %s within %v:\n%s", goal, serverPatience, overview)
}

func (d *demo) findLeader(ctx context.Context) (int, error) {
	return d.awaitCluster(ctx, "elect a leader", 20*time.Millisecond, func(cluster.Overview) bool { return true })
}

// windDown stands in for the end of the session, which a cluster never sends. It waits until
// the journals are level and still, and the subscriber has all that they hold. Then it stops the
// followers, so that the leader has nobody to hand over to and nothing more is committed.
func (d *demo) windDown(ctx context.Context) error {
	var before uint64
	leader, err := d.awaitCluster(ctx, "catch up with each other", stillness, func(overview cluster.Overview) bool {
		differs := slices.ContainsFunc(overview, func(seen cluster.Seen) bool { return seen.Error != "" || seen.Serial != before })
		before = overview[0].Serial
		return !differs
	})
	if err != nil {
		return err
	}
	kept, err := inspect.Verify(ctx, journal.Dir(d.journalDir(leader)))
	if err != nil {
		return fmt.Errorf("the leader's journal is wrong: %w", err)
	}
	// A subscriber that stays behind fails the comparison with the journal.
	for start := time.Now(); d.heard.Load() < kept.Next && time.Since(start) < quiet; {
		time.Sleep(5 * time.Millisecond)
	}
	_ = stopAll(slices.Delete(slices.Clone(d.servers), leader, leader+1)) // the cleanup reports how they ended
	_ = d.servers[leader].stop()
	return nil
}

// stopAll stops servers together.
func stopAll(servers []*server) error {
	var stopping sync.WaitGroup
	failures := make([]error, len(servers))
	for i, s := range servers {
		stopping.Go(func() { failures[i] = s.stop() })
	}
	stopping.Wait()
	return errors.Join(failures...)
}

func (d *demo) compareJournals() error {
	for i := 1; i < len(d.servers); i++ {
		if err := sameJournal(journal.Dir(d.journalDir(0)), journal.Dir(d.journalDir(i))); err != nil {
			return fmt.Errorf("replicas 1 and %d differ: %w", i+1, err)
		}
	}
	return nil
}
