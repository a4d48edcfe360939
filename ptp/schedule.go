package ptp

import (
	"container/heap"
	"math/rand/v2"
	"time"

	"example.com/tommy/internal/clock"
)

const (
	// At most burst probes leave in a tick, which bounds the load when all log in at once.
	tick  = time.Millisecond
	burst = 64
	// slotsPerPause gathers probes into shared wake-ups, which cost more than probes do.
	slotsPerPause = 4
)

func (p *Prober) probeUntilClosed() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-p.done:
			return
		case <-p.wake:
		case <-timer.C:
		}
		if wait, ok := p.probeDue(); ok {
			timer.Reset(max(wait, tick))
		}
	}
}

// probeDue collects replies and sends what is due. It returns how long to sleep, unless
// there is no peer to wake up for.
func (p *Prober) probeDue() (time.Duration, bool) {
	p.end.Mu.Lock()
	defer p.end.Mu.Unlock()
	p.collect()
	if len(p.schedule) == 0 {
		return 0, false
	}
	now := clock.Now()
	p.collectIn = min(max(4*p.collectIn, tick), p.interval)
	for sent := 0; sent < burst && p.schedule[0].due <= now; sent++ {
		c := p.schedule[0]
		pause := fastestPause
		if trial := p.probe(c); !trial {
			pause = p.pause(c)
		}
		p.noteUsable(c, now)
		c.due = nextDue(now, min(pause, p.interval))
		p.collectIn = min(p.collectIn, max(c.estimator.Pause()/slotsPerPause, tick))
		p.reschedule(c)
	}
	return min(time.Duration(p.schedule[0].due-clock.Now()), p.collectIn), true
}

func (p *Prober) reschedule(c *peer) { heap.Fix(&p.schedule, c.index) }

// pause backs off to the usual interval while a client does not answer.
func (p *Prober) pause(c *peer) time.Duration {
	return min(c.estimator.Pause()<<min(max(c.unanswered-2, 0), 16), p.interval)
}

// nextDue adds jitter, so that no client keeps the same place in a burst, or keeps step
// with periodic traffic: either would be a delay in one direction that never goes away.
func nextDue(now int64, pause time.Duration) int64 {
	slot := tick
	for 2*slot*slotsPerPause <= pause {
		slot *= 2
	}
	due := now + int64(pause*3/4+rand.N(pause/2)+slot/2)
	return max(due-due%int64(slot), now+1)
}

// schedule is a heap of peers, the next due first.
type schedule []*peer

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].due < s[j].due }

func (s schedule) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (s *schedule) Push(c any) {
	c.(*peer).index = len(*s)
	*s = append(*s, c.(*peer))
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	c := (*s)[last]
	(*s)[last], *s = nil, (*s)[:last]
	return c
}
