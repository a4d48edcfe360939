// Package deadline chooses how long a batch may wait for the clients that have not been heard from.
//
// For each event it works out the deadline that the event needed: the least at which nothing
// that it should precede would have left before it came. That can be told whether or not the
// event was late, so the deadline never has to be too short to find out that it could be shorter.
// The deadline is then the least that meets all but a budget of each client's needs.
//
// A Tuner is a deterministic state machine, and allocates only when it is made.
package deadline

import (
	"math"
	"slices"
	"time"
)

// Policy is what the operator asks for. Durations are nanoseconds. The zero Policy has no deadline.
type Policy struct {
	Fixed  int64   // the deadline, if it is above 0
	Auto   bool    // tune it instead
	Budget float64 // the share of a client's events that may be late
	Max    int64   // the cap of a tuned deadline
}

// On reports whether batches have a deadline.
func (p Policy) On() bool { return p.Auto || p.Fixed > 0 }

// Cap returns the longest that a batch waits, even for a gap that is being repaired.
func (p Policy) Cap() int64 { return max(p.Max, p.Fixed) }

const (
	// shortest is the least that a tuned deadline can be.
	shortest = int64(time.Microsecond)
	// Each tick in which events came, the deadline may fall by one part in fallShare: to half in 0.44 s.
	tick      = int64(10 * time.Millisecond)
	fallShare = 64
	// The cap at which it starts is only a guess, so it falls faster until it first meets a need.
	firstFallShare = 16
	// headroom is the most that is added to what a client needs, as a share of that.
	headroom = 0.125
	// A client's record is halved once it has enough events for sample late ones, or after memory.
	sample = 32
	memory = int64(time.Minute)
)

// Tuner keeps the deadline in force.
type Tuner struct {
	policy   Policy
	deadline int64
	recent   recent
	clients  []record
	wants    []int64 // the deadline that each client needs
	changed  []int   // the clients with events since the last tick
	tickAt   int64
	halveAt  int64
	fall     int64 // firstFallShare, and then fallShare
}

// NewTuner returns a Tuner for clients numbered from 0. A tuned deadline starts at its cap, so
// that nobody is late for being unknown.
func NewTuner(policy Policy, clients int) *Tuner {
	if !policy.Auto {
		return &Tuner{policy: policy, deadline: policy.Fixed}
	}
	return &Tuner{policy: policy, deadline: policy.Max, fall: firstFallShare, recent: newRecent(policy.Max), clients: make([]record, clients), wants: make([]int64, clients), changed: make([]int, 0, clients)}
}

// Deadline returns the one in force, or 0 if there is none.
func (t *Tuner) Deadline() int64 { return t.deadline }

// Unserved reports whether even the cap would leave a client over the budget.
func (t *Tuner) Unserved(client int) bool { return t.policy.Auto && t.clients[client].unserved }

// Forget drops what is known of a client that has gone.
func (t *Tuner) Forget(client int) {
	if t.policy.Auto {
		t.clients[client], t.wants[client] = record{changed: t.clients[client].changed}, 0
	}
}

// Observe takes an event as it arrives. Its times are on the sequencer's clock, and late says
// whether it has been overtaken. Only a tuned deadline may be given events.
func (t *Tuner) Observe(client int, corrected, arrival int64, late bool) {
	r := &t.clients[client]
	if !r.changed {
		r.changed, t.changed = true, append(t.changed, client)
	}
	r.events++
	if late {
		r.late++
	}
	successor, found := t.recent.after(corrected)
	t.recent.add(min(corrected, arrival))
	if !found && !late {
		return
	}
	// An arrival time includes the sequencer's own delays. Whether the event was late does not.
	need := arrival - successor
	switch {
	case !late:
		need = min(need, t.deadline)
	case !found:
		need = max(arrival-corrected, t.deadline+1)
	default:
		need = max(need, t.deadline+1)
	}
	r.add(need, t.policy.Max)
	if late && need <= t.policy.Max {
		t.review(client)
		t.deadline = max(t.deadline, t.wants[client])
	}
}

// Advance follows each burst of arrivals, before the batches are released.
func (t *Tuner) Advance(now int64) {
	if !t.policy.Auto {
		return
	}
	t.recent.commit()
	if now < t.tickAt || len(t.changed) == 0 {
		return
	}
	t.tickAt = now + tick
	for _, client := range t.changed {
		r := &t.clients[client]
		if r.changed = false; float64(r.events)*t.policy.Budget >= sample {
			r.halve()
		}
		t.review(client)
	}
	t.changed = t.changed[:0]
	if now >= t.halveAt {
		t.halveAt = now + memory
		for client := range t.clients {
			t.clients[client].halve()
			t.review(client)
		}
	}
	wanted := max(slices.Max(t.wants), shortest)
	if t.deadline -= t.deadline / t.fall; t.deadline <= wanted {
		t.deadline, t.fall = wanted, fallShare
	}
}

// review works out the deadline that a client wants. It aims at half the budget, since the next
// events may be worse than the last. One stray event is no evidence, and is always let pass.
func (t *Tuner) review(client int) {
	r := &t.clients[client]
	budget := t.policy.Budget * float64(r.events)
	r.unserved = float64(r.hopeless) > budget+2*math.Sqrt(budget)+1 // more than chance explains
	allowed, limit := uint32(max(math.Round(budget/2), 1)), t.policy.Max
	if r.unserved {
		// It cannot be helped, but it is not made much worse, as long as that is cheap for the rest.
		allowed, limit = 2*r.hopeless, limit/2
	} else if r.hopeless > 0 {
		allowed = min(allowed, max(uint32(budget)-min(uint32(budget), r.hopeless), 1))
	}
	// A client's worst needs so far understate the next ones. That matters most for a far client,
	// which no other's needs cover. So it gets headroom as it uses up its budget.
	want, used := r.meetingAllBut(allowed), min(float64(r.late)/(budget+1), 1)
	t.wants[client] = min(want+int64(float64(want)*used*headroom), limit)
}
