package dataplane

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
)

func TestOffloadKeepsEachDatagramApart(t *testing.T) {
	for _, listen := range []string{"127.0.0.1:0", "[::]:0"} {
		from := open(t, nil, Config{Listen: netip.MustParseAddrPort(listen), Interface: "lo", Offload: true})
		peers := [2]*Port{open(t, nil, Config{Listen: loopback}), open(t, nil, Config{Listen: loopback})}
		random := rand.New(rand.NewPCG(1, 1))
		for range 50 {
			var burst []Packet
			var want [2][]Packet
			for len(burst) < 50 {
				peer, size := random.IntN(2), []int{32, 33, 700, maxPayload}[random.IntN(4)]
				to := resolve(t, from, peers[peer].LocalAddr())
				if random.IntN(2) == 0 {
					to.local = loopback.Addr() // as in a reply, which has a second control message
				}
				for range 1 + random.IntN(2)*random.IntN(50) {
					packet := Packet{datagram(len(burst), size), to}
					burst, want[peer] = append(burst, packet), append(want[peer], packet)
				}
			}
			send(t, from.Queues()[0], burst...)
			for i, peer := range peers {
				wantPayloads(t, peer, want[i])
			}
		}
		wantDrops(t, from, nil)
	}
}

func TestTrainsThatTheKernelRefusesGoOneByOne(t *testing.T) {
	lab := newLab(t, 1)
	check(t, lab.Client.Do(func() error {
		link, err := netlink.LinkByName(lab.Client.Interface)
		if err != nil {
			return err
		}
		return netlink.LinkSetMTU(link, 1280)
	}))
	from, to := open(t, lab.Client, Config{Listen: at(lab.Client.IPv4), Offload: true}), open(t, lab.Server, Config{Listen: at(lab.Server.IPv4)})
	burst := slices.Repeat([]Packet{{datagram(1, maxPayload), resolve(t, from, to.LocalAddr())}}, 5)
	send(t, from.Queues()[0], burst...)
	wantPayloads(t, to, burst)
	wantDrops(t, from, nil)
}

func wantPayloads(t *testing.T, port *Port, want []Packet) {
	t.Helper()
	for i, got := range receive(t, len(want), port.Queues()...) {
		if !bytes.Equal(got.Data, want[i].Data) {
			t.Fatalf("packet %d has %d bytes, or other ones than the %d sent", i, len(got.Data), len(want[i].Data))
		}
	}
}
