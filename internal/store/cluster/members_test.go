package cluster

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/store/journal"
)

func await(t *testing.T, goal string, met func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !met(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for " + goal)
		}
	}
}

// startMembers runs replica 1 as a cluster of its own with one group, and has the others wait to be added.
func startMembers(t *testing.T, count int) (nodes []*Node, stops []func()) {
	dir, peers := t.TempDir(), map[int]netip.AddrPort{}
	_, err := certs.Issue(dir, []int{1, 2, 3})
	must(t, err)
	for replica := 1; replica <= count; replica++ {
		free, err := net.Listen("tcp", "127.0.0.42:0")
		must(t, err)
		must(t, free.Close())
		settings, err := certs.Load(dir, replica)
		must(t, err)
		peers[replica] = free.Addr().(*net.TCPAddr).AddrPort()
		n, err := Open(Config{
			Replica: replica, Peers: map[int]netip.AddrPort{1: peers[1], replica: peers[replica]}, TLS: settings, ElectionTimeout: time.Second,
			Dir: journal.Dir(t.TempDir()), Journal: journal.Config{SegmentSize: 65536}, Log: slog.New(slog.DiscardHandler), Wake: func() {},
		})
		must(t, err)
		ctx, cancel := context.WithCancel(context.Background())
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			if err := n.Run(ctx); err != nil {
				t.Error(err)
			}
		}()
		stop := func() { cancel(); <-ended }
		t.Cleanup(func() { stop(); must(t, n.Close()) })
		nodes, stops = append(nodes, n), append(stops, stop)
	}
	_, err = nodes[0].Propose(*nextUpdate(t, nodes[0]).Leadership, &goldenGroup)
	must(t, err)
	nextUpdate(t, nodes[0])
	return nodes, stops
}

func addVoter(t *testing.T, leader, n *Node) {
	must(t, leader.administer(request{Op: "add", Replica: n.config.Replica, Address: n.config.Peers[n.config.Replica].String()}))
	await(t, "its vote", func() bool {
		members := n.members()
		return len(members) == n.config.Replica && members[len(members)-1].Voter
	})
}

func TestIdleClusterFillsANewReplica(t *testing.T) {
	t.Parallel()
	nodes, _ := startMembers(t, 2)
	r := nodes[0].raft.Load()
	settings := r.ReloadableConfig()
	settings.TrailingLogs = 0
	must(t, r.ReloadConfig(settings))
	must(t, r.Snapshot().Error())
	if addVoter(t, nodes[0], nodes[1]); nodes[1].Serial() != 1 {
		t.Errorf("it has %d groups", nodes[1].Serial())
	}
}

func TestSuccessorDiesAfterItAnswered(t *testing.T) {
	t.Parallel()
	nodes, stops := startMembers(t, 3)
	leader := nodes[0]
	addVoter(t, leader, nodes[1])
	addVoter(t, leader, nodes[2])
	stops[2]()
	for range 2 {
		asked := handover{&leader.members()[2].server, make(chan error, 1)}
		if leader.handovers <- asked; <-asked.done == nil {
			t.Fatal("a dead replica took the lead")
		}
	}
	await(t, "a commit", func() bool { return leader.raft.Load().Barrier(time.Second).Error() == nil })
}

func TestWhoCanLead(t *testing.T) {
	n, member := &Node{config: Config{Replica: 1}}, Member{Replica: 2, Voter: true, server: raft.Server{ID: "2-A"}}
	must(t, n.canLead(member, Status{ID: "2-A", Leader: 1, Serial: 4000}, 5000))
	for want, status := range map[string]Status{
		"2000 groups behind":       {ID: "2-A", Leader: 1, Serial: 3000},
		"still catching up":        {ID: "2-B", Leader: 1, Serial: 5000},
		"does not hear the leader": {ID: "2-A", Serial: 5000},
		"disk is full":             {ID: "2-A", Leader: 1, Serial: 5000, Problem: "the journal's disk is full"},
	} {
		if err := n.canLead(member, status, 5000); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLeaderYieldsOnlyToOneThatHearsFarMore(t *testing.T) {
	for _, c := range []struct {
		leader, follower int
		yields           bool
	}{{0, 0, false}, {0, 1, true}, {1, 2, false}, {2, 3, false}, {1, 3, true}, {3, 0, false}} {
		n := new(Node)
		if n.SetSenders(c.leader); n.hearsFarMore(Status{Senders: c.follower}) != c.yields {
			t.Errorf("%+v does not hold", c)
		}
	}
}
