package cluster

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"

	"github.com/hashicorp/raft"
)

// A Raft id is the replica's number and a random name for its present disk, as in "2-K7QX3MAB".
// A replica that lost its disk has forgotten its votes, so it must come back as someone else.
// A Raft address is that id, "@" and host:port, so that nobody can answer for an earlier disk.

var identityKey = []byte("tommy_identity_v1")

func identity(store raft.StableStore, replica int) (raft.ServerID, error) {
	stored, err := store.Get(identityKey)
	if err != nil {
		return "", err
	}
	if len(stored) == 0 {
		id := newIdentity(replica)
		return id, store.Set(identityKey, []byte(id))
	}
	id := raft.ServerID(stored)
	if replicaOf(id) != replica {
		return "", fmt.Errorf("this journal is replica %d's, not replica %d's; correct cluster.replica, or start from an empty folder", replicaOf(id), replica)
	}
	return id, nil
}

func newIdentity(replica int) raft.ServerID {
	return raft.ServerID(fmt.Sprintf("%d-%.8s", replica, rand.Text()))
}

func replicaOf(id raft.ServerID) int {
	number, _, _ := strings.Cut(string(id), "-")
	replica, _ := strconv.Atoi(number)
	return replica
}

func joinAddress(id raft.ServerID, hostPort string) raft.ServerAddress {
	return raft.ServerAddress(string(id) + "@" + hostPort)
}

func splitAddress(address raft.ServerAddress) (id raft.ServerID, hostPort string) {
	name, hostPort, _ := strings.Cut(string(address), "@")
	return raft.ServerID(name), hostPort
}
