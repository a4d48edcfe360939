package cluster

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/store/ledger"
)

const (
	proposalSlots = 64
	// pipeline is the most entries in flight. Groups that wait meanwhile share the next one.
	pipeline = 24
	// With one more group on top, an entry stays under the 256 KiB that the library decodes in one piece.
	entryTarget = 100 << 10
	slotSize    = 256 << 10
	watch       = 5 * time.Millisecond
)

type proposal struct {
	reign   Reign
	serial  uint64
	encoded []byte
}

type handover struct {
	to   *raft.Server // nil for whoever is most up to date
	done chan error
}

// proposer is the one goroutine that starts and ends reigns and proposes their groups, so no
// group of an old reign can follow the start of a new one.
type proposer struct {
	node      *Node
	ring      *dataplane.Ring[proposal]
	waiter    *dataplane.Waiter
	handovers chan handover

	reign    Reign
	reigns   uint64
	inFlight []uint64 // the last serial of each entry
	waiting  []*proposal
}

func (p *proposer) open(n *Node) (err error) {
	p.node, p.ring, p.handovers = n, dataplane.NewRing[proposal](proposalSlots), make(chan handover)
	for range proposalSlots {
		p.ring.Reserve().encoded = make([]byte, 0, slotSize)
		p.ring.Publish()
		p.ring.Next()
		p.ring.Release()
	}
	p.waiter, err = dataplane.NewWaiter()
	return err
}

// Propose copies a group for replication, or returns false if too much is in flight. A group
// comes back as an Update once it is committed; if the reign ends first, it may never.
func (n *Node) Propose(reign Reign, group *ledger.Group) bool {
	p := &n.proposer
	slot := p.ring.Reserve()
	if slot == nil {
		return false
	}
	slot.reign, slot.serial, slot.encoded = reign, group.Serial, group.Append(slot.encoded[:0])
	p.ring.Publish()
	p.waiter.Wake()
	return true
}

func (p *proposer) run(ctx context.Context) error {
	r, machine := p.node.raft.Load(), p.node.machine
	for ctx.Err() == nil {
		if failure := machine.failure.Load(); failure != nil {
			return *failure
		}
		leader, _ := r.LeaderWithID()
		p.node.leader.Store(leader != "")
		term, leading := r.CurrentTerm(), r.State() == raft.Leader
		if p.reign.Term != 0 && (!leading || term != p.reign.Term) {
			p.setReign(Reign{})
		}
		if leading && machine.full.Load() {
			_ = p.handOver(r, nil) // tried again for as long as it leads
		} else if leading && p.reign.Term == 0 {
			p.begin(ctx, r, term)
		}
		select {
		case asked := <-p.handovers:
			asked.done <- p.handOver(r, asked.to)
		default:
		}
		if !p.propose(r) {
			p.waiter.Wait(watch)
		}
	}
	if r.State() == raft.Leader {
		_ = p.handOver(r, nil) // failing that, the others elect a leader
	}
	return nil
}

// begin starts a reign once an empty entry of this term has been applied, and so all before it.
func (p *proposer) begin(ctx context.Context, r *raft.Raft, term uint64) {
	applied := make(chan error, 1)
	go func() { applied <- r.Apply(binary.BigEndian.AppendUint64([]byte{entryGroups}, term), 0).Error() }()
	select {
	case err := <-applied:
		if err == nil && r.CurrentTerm() == term && p.node.machine.failure.Load() == nil {
			p.reigns++
			p.setReign(Reign{Term: term, serial: p.reigns})
		}
	case <-ctx.Done():
	}
}

func (p *proposer) setReign(reign Reign) {
	if reign == p.reign {
		return
	}
	p.reign, p.inFlight = reign, p.inFlight[:0]
	if reign.Term != 0 {
		p.node.config.Log.Info("leading", "term", reign.Term)
	} else {
		p.node.config.Log.Info("no longer leading")
	}
	p.node.publish(Update{Reign: &reign})
}

// handOver ends the reign first, because Raft refuses entries during a transfer, and a later
// group must not be committed after one that was refused.
func (p *proposer) handOver(r *raft.Raft, to *raft.Server) error {
	if r.State() != raft.Leader {
		return errors.New("this replica no longer leads; try again")
	}
	p.setReign(Reign{})
	if to == nil {
		return r.LeadershipTransfer().Error()
	}
	return r.LeadershipTransferToServer(to.ID, to.Address).Error()
}

// propose makes one entry of the groups that wait, and reports whether there were any.
func (p *proposer) propose(r *raft.Raft) bool {
	for len(p.inFlight) > 0 && p.inFlight[0] <= p.node.machine.serial.Load() {
		p.inFlight = p.inFlight[1:]
	}
	if len(p.inFlight) >= pipeline {
		return false
	}
	defer p.ring.Release()
	waiting, size := p.waiting[:0], groupsHeader
	for size < entryTarget {
		next := p.ring.Next()
		if next == nil {
			break
		}
		if next.reign == p.reign {
			waiting, size = append(waiting, next), size+4+len(next.encoded)
		}
	}
	if p.waiting = waiting; len(waiting) == 0 {
		return false
	}
	entry := binary.BigEndian.AppendUint64(append(make([]byte, 0, size), entryGroups), p.reign.Term)
	for _, next := range waiting {
		entry = append(binary.BigEndian.AppendUint32(entry, uint32(len(next.encoded))), next.encoded...)
	}
	p.inFlight = append(p.inFlight, waiting[len(waiting)-1].serial)
	r.Apply(entry, 0) // it fails only if the lead is lost, which ends the reign
	return true
}
