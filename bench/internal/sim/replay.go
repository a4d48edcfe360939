package sim

import (
	"context"
	"math"

	"example.com/tommy/core"
	"example.com/tommy/internal/sequencer/deadline"
)

// replay plays a stream to the core and the tuner, as a sequencer would that takes no time and wakes on the dot.
type replay struct {
	*stream
	policy  deadline.Policy
	core    *core.Sequencer
	tuner   *deadline.Tuner
	epoch   int
	due     int64       // the least floor that could release something
	waiting [][]message // by client
	ranked  []core.Ranked

	rank         int64
	ranks, holds []int64 // by place
	late         []int   // by client
	overBudget   bool
	deadlines    float64 // the sum of those that the events met

	// watch, if not nil, sees each pass: what arrived, if anything, and what left.
	watch func(now int64, arrived *message, released []core.Ranked)
}

func (s *stream) newReplay(load Load, d Deadline) (*replay, error) {
	sequencer, err := core.New(core.Config{Clients: s.Clients, MaxBatch: load.MaxBatch, MaxSpan: int64(load.MaxSpan)}, s.models[0])
	if err != nil {
		return nil, err
	}
	total := 0
	for client, events := range s.events {
		sequencer.Join(client)
		total += events
	}
	policy := deadline.Policy{Fixed: int64(d.Fixed), Auto: d.Auto, Budget: load.LateBudget, Max: int64(load.MaxDeadline)}
	return &replay{
		stream: s, policy: policy, core: sequencer, tuner: deadline.NewTuner(policy, s.Clients), due: math.MaxInt64,
		waiting: make([][]message, s.Clients), ranks: make([]int64, total), holds: make([]int64, total), late: make([]int, s.Clients),
	}, nil
}

// play runs to the end, or with giveUp only until a client is sure to be over the budget.
func (r *replay) play(ctx context.Context, giveUp bool) error {
	for i := range r.messages {
		if i%4096 == 0 && (ctx.Err() != nil || giveUp && r.overBudget) {
			return ctx.Err()
		}
		m := &r.messages[i]
		r.wakeBefore(m.arrival)
		if err := r.receive(m); err != nil {
			return err
		}
		r.tuner.Advance(m.arrival)
		r.release(m.arrival, m)
	}
	r.wakeBefore(math.MaxInt64)
	return nil
}

func (r *replay) wakeBefore(t int64) {
	for r.policy.On() && r.due < t-r.tuner.Deadline() {
		r.release(r.due+r.tuner.Deadline(), nil)
	}
}

func (r *replay) receive(m *message) error {
	if epoch := min(r.epochAt(m.arrival), len(r.models)-1); epoch != r.epoch {
		r.epoch = epoch
		r.core.SetModel(r.models[epoch])
	}
	client := int(m.client)
	if m.place == heartbeat {
		r.core.Heartbeat(client, m.stamp)
		return nil
	}
	corrected := r.models[r.epoch].Corrected(client, m.stamp)
	r.deadlines += float64(r.tuner.Deadline())
	if r.policy.Auto && !r.epochs[r.epoch].uncertain[client] {
		r.tuner.Observe(client, corrected, m.arrival, r.core.Late(client, m.stamp))
	}
	r.due, r.waiting[client] = min(r.due, corrected+1), append(r.waiting[client], *m)
	return r.core.Push(client, m.stamp)
}

func (r *replay) release(now int64, arrived *message) {
	if room := r.core.Pending(); cap(r.ranked) < room {
		r.ranked = make([]core.Ranked, 0, 2*room)
	}
	var released []core.Ranked
	if floor := now - r.tuner.Deadline(); r.policy.On() && floor >= r.due {
		released, r.due = r.core.ReleaseBy(r.ranked, floor)
	} else {
		released = r.core.Release(r.ranked)
	}
	for _, e := range released {
		m := r.waiting[e.Client][0]
		r.waiting[e.Client], r.ranks[m.place], r.holds[m.place] = r.waiting[e.Client][1:], r.rank, now-m.arrival
		if e.Late {
			r.late[e.Client]++
			r.overBudget = r.overBudget || r.lateShare(int(e.Client)) > r.policy.Budget
		}
		if e.Last {
			r.rank++
		}
	}
	if r.watch != nil {
		r.watch(now, arrived, released)
	}
}

func (r *replay) lateShare(client int) float64 {
	return float64(r.late[client]) / float64(max(r.events[client], 1))
}
