package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"
)

// pollInterval is how often the proposer looks at Raft's state when nothing wakes it.
const pollInterval = 5 * time.Millisecond

type handover struct {
	to   *raft.Server // nil for whoever is most up to date
	done chan error
}

// consensus is the Raft library as the replica's proposer needs it.
type consensus struct {
	raft  *raft.Raft
	wake  func()
	guard *guard
}

func (c consensus) State() (term uint64, leading, hasLeader bool) {
	leader, _ := c.raft.LeaderWithID()
	return c.raft.CurrentTerm(), c.raft.State() == raft.Leader, leader != ""
}

func (c consensus) Append(entry []byte) { c.raft.Apply(entry, 0) }

func (c consensus) Barrier(entry []byte) <-chan error {
	applied, future := make(chan error, 1), c.raft.Apply(entry, 0)
	go func() {
		err := future.Error()
		if err == nil {
			err, _ = future.Response().(error)
		}
		applied <- err
		c.wake()
	}()
	return applied
}

func (c consensus) Resign() { _ = c.guard.await(c.raft.LeadershipTransfer()) }

// propose is the proposer's goroutine.
func (n *Node) propose(ctx context.Context) error {
	r := n.raft.Load()
	for ctx.Err() == nil {
		if err := n.machine.failed(); err != nil {
			return err
		}
		select {
		case asked := <-n.handovers:
			asked.done <- n.handOver(r, asked.to)
		default:
		}
		if !n.Step(consensus{r, n.waiter.Wake, n.guard}) {
			n.waiter.Wait(pollInterval)
		}
	}
	_ = n.handOver(r, nil) // failing that, the others elect a leader
	return nil
}

func (n *Node) handOver(r *raft.Raft, to *raft.Server) error {
	if r.State() != raft.Leader {
		return errors.New("this replica no longer leads; try again")
	}
	if n.StepDown(); to == nil {
		return n.guard.await(r.LeadershipTransfer())
	}
	return n.guard.await(r.LeadershipTransferToServer(to.ID, to.Address))
}
