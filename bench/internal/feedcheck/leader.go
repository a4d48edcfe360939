package feedcheck

import "time"

// leaderClock tells which replica ordered an event. Arrival and corrected times are on that
// replica's clock, and would not compare across a change of leader unless its skew is taken off.
type leaderClock struct {
	skews   []time.Duration
	current int
	known   bool
	changes uint64
}

// follow takes an event's corrected time less its true time, and returns the nearest skew.
func (c *leaderClock) follow(ahead int64) (skew int64) {
	if len(c.skews) == 0 {
		return 0
	}
	nearest := 0
	for i, skew := range c.skews {
		if (time.Duration(ahead) - skew).Abs() < (time.Duration(ahead) - c.skews[nearest]).Abs() {
			nearest = i
		}
	}
	if c.known && nearest != c.current {
		c.changes++
	}
	c.current, c.known = nearest, true
	return int64(c.skews[nearest])
}

// ExpectClocks says how far ahead each replica's clock is. They must be seconds apart.
func (a *Auditor) ExpectClocks(skews []time.Duration) {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.leader.skews = skews
}

// Failovers returns how often the feed has changed clocks.
func (a *Auditor) Failovers() uint64 {
	a.lock.Lock()
	defer a.lock.Unlock()
	return a.leader.changes
}

// TrueTime takes the skew of the latest event's leader off a time on the feed.
func (a *Auditor) TrueTime(onFeed int64) int64 {
	a.lock.Lock()
	defer a.lock.Unlock()
	if !a.leader.known {
		return onFeed
	}
	return onFeed - int64(a.leader.skews[a.leader.current])
}
