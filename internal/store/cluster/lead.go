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
	to   *raft.Server
	done chan error
}

// attempt is a transfer of the lead that the library may still be working on.
type attempt struct {
	to    raft.ServerID
	until time.Time
}

// consensus is the Raft library as the replica's proposer needs it.
type consensus struct {
	raft *raft.Raft
	node *Node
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
		c.node.waiter.Wake()
	}()
	return applied
}

func (c consensus) Resign() {
	if c.node.resign(c.raft) != nil {
		_ = c.node.sleep(100 * time.Millisecond) // it is called again at once
	}
}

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
		if !n.Step(consensus{r, n}) {
			n.waiter.Wait(pollInterval)
		}
	}
	_ = n.resign(r) // failing that, the others elect a leader
	return nil
}

var errDeposed = errors.New("this replica no longer leads; try again")

func (n *Node) resign(r *raft.Raft) error {
	if r.State() != raft.Leader {
		return errDeposed
	}
	to, err := n.successor(n.members())
	if err != nil {
		return err
	}
	return n.handOver(r, to)
}

func (n *Node) handOver(r *raft.Raft, to *raft.Server) error {
	if r.State() != raft.Leader {
		return errDeposed
	}
	n.StepDown()
	n.handingTo.Store(&attempt{to.ID, time.Now().Add(n.config.ElectionTimeout + callTimeout)})
	return n.guard.await(r.LeadershipTransferToServer(to.ID, to.Address))
}
