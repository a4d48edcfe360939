package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/clock"
)

// found returns once there is a cluster to take part in. A replica without Raft state cannot
// tell a first start from a lost disk, so a cluster is founded only when every peer says that it
// has none either. The one with a journal founds it, or else the lowest.
func (n *Node) found(ctx context.Context) error {
	for said := ""; !n.founded(); {
		obstacle, err := n.tryFounding()
		if obstacle == "" || err != nil {
			return err
		}
		if obstacle != said {
			said = obstacle
			n.config.Log.Info("waiting to found or join the cluster", "because", obstacle)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(100 * time.Millisecond):
		}
	}
	return nil
}

func (n *Node) founded() bool {
	if n.Untrusted() != nil {
		return true // it was a member, and its Raft state is not open
	}
	term, _ := n.store.GetUint64(termKey)
	last, _ := n.store.LastIndex()
	return last > 0 || term > 1
}

// termKey is where the Raft library keeps its term.
var termKey = []byte("CurrentTerm")

func (n *Node) tryFounding() (obstacle string, err error) {
	var founders raft.Configuration
	var seeds []int
	replicas := slices.Sorted(maps.Keys(n.config.Peers))
	for _, replica := range replicas {
		address := n.config.Peers[replica].String()
		status, err := Ask(n.config.TLS, replica, address)
		switch {
		case err != nil:
			obstacle = fmt.Sprintf("replica %d does not answer: %v", replica, err)
			continue
		case status.Founded && n.Serial() > 0:
			return "", errors.New("the cluster exists, and this journal is not from it; move the folder away, and this replica will copy the cluster's")
		case status.Founded:
			return "", nil
		case status.Serial > 0:
			seeds = append(seeds, replica)
		}
		id := raft.ServerID(status.ID)
		founders.Servers = append(founders.Servers, raft.Server{ID: id, Address: joinAddress(id, address)})
	}
	founder := append(seeds, replicas[0])[0]
	switch {
	case obstacle != "":
		return obstacle, nil
	case len(seeds) > 1:
		return "", fmt.Errorf("replicas %v each have a journal, and a cluster starts from one; move the others' folders away", seeds)
	case founder != n.config.Replica:
		return fmt.Sprintf("replica %d is to found it", founder), nil
	}
	return "", n.writeFirstEntries(founders)
}

// writeFirstEntries puts the journal's position right behind the first configuration, so that no
// replica can have the one without the other.
func (n *Node) writeFirstEntries(founders raft.Configuration) error {
	first, err := n.FirstEntry(clock.Now())
	if err == nil {
		err = n.store.SetUint64(termKey, 1)
	}
	if err != nil {
		return err
	}
	n.config.Log.Info("founding the cluster", "replicas", len(founders.Servers), "seed_groups", n.Serial())
	return n.store.StoreLogs([]*raft.Log{
		{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(founders)},
		{Index: 2, Term: 1, Type: raft.LogCommand, Data: first},
	})
}
