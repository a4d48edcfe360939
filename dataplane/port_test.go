package dataplane

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
)

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

// eachPath runs a test with two ports of each kind. It is what both paths promise.
func eachPath[T interface {
	testing.TB
	Run(string, func(T)) bool
}](t T, test func(t T, from, to *Port)) {
	t.Run("udp", func(t T) {
		config := Config{Listen: loopback, Frames: 1024}
		test(t, open(t, nil, config), open(t, nil, config))
	})
	t.Run("af_xdp", func(t T) {
		lab := newLab(t, 1)
		test(t, open(t, lab.Client, xdpConfig(lab.Client, lab.Client.IPv4)), open(t, lab.Server, xdpConfig(lab.Server, lab.Server.IPv4)))
	})
}

// More packets pass than there are frames, in bursts larger than one system call moves.
func TestBurstsArriveWholeAndInOrder(t *testing.T) {
	eachPath(t, func(t *testing.T, from, to *Port) {
		addr := resolve(t, from, to.LocalAddr())
		burst := make([]Packet, 150)
		for round := range 30 {
			for i := range burst {
				number := round*len(burst) + i
				burst[i] = Packet{datagram(number, 32+number%(maxPayload-31)), addr}
			}
			send(t, from.Queues()[0], burst...)
			send(t, to.Queues()[0], receive(t, len(burst), to.Queues()...)...)
			for i, echo := range receive(t, len(burst), from.Queues()...) {
				if !bytes.Equal(echo.Data, burst[i].Data) || echo.Addr != addr {
					t.Fatalf("round %d: packet %d came back as %v", round, i, echo)
				}
			}
		}
		wantDrops(t, from, nil)
		wantDrops(t, to, nil)
	})
}

func TestUnsendablePacketsAreTakenAndCounted(t *testing.T) {
	eachPath(t, func(t *testing.T, from, to *Port) {
		addr := resolve(t, from, to.LocalAddr())
		noPort := Addr{AddrPort: netip.AddrPortFrom(addr.Addr(), 0)}
		otherVersion := Addr{AddrPort: at(netip.IPv6Loopback())}
		small := datagram(0, 32)
		send(t, from.Queues()[0], Packet{small, Addr{}}, Packet{small, addr}, Packet{small, noPort},
			Packet{datagram(0, maxPayload+1), addr}, Packet{small, otherVersion}, Packet{small, addr})
		receive(t, 2, to.Queues()...)
		wantDrops(t, from, map[string]uint64{"send_refused": 4})
	})
}

func TestOverflowIsCounted(t *testing.T) {
	eachPath(t, func(t *testing.T, from, to *Port) {
		const sent = 5000
		send(t, from.Queues()[0], slices.Repeat([]Packet{{datagram(0, 1000), resolve(t, from, to.LocalAddr())}}, sent)...)
		received, burst := 0, make([]Packet, 64)
		eventually(t, "every packet to be received or counted", func() bool {
			n, err := to.Queues()[0].Receive(burst)
			check(t, err)
			received += n
			return received+int(to.Drops()["socket_full"]+from.Drops()["send_dropped"]) == sent
		})
		check(t, to.Close())
		if received == 0 || to.Drops()["socket_full"] == 0 {
			t.Errorf("received %d, dropped %v", received, to.Drops())
		}
		if _, err := to.Queues()[0].Receive(burst); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Receive after Close gave %v", err)
		}
	})
}

// shuttle returns a function that moves one burst between two ports.
func shuttle(t testing.TB, from, to *Port, size int) func() {
	out, in := from.Queues()[0], to.Queues()[0]
	burst := slices.Repeat([]Packet{{datagram(0, 80), resolve(t, from, to.LocalAddr())}}, size)
	into := make([]Packet, size)
	waiter, err := NewWaiter(in.FD())
	check(t, err)
	t.Cleanup(func() { check(t, waiter.Close()) })
	return func() {
		pending, err := out.Send(burst)
		for tries := 0; pending > 0 && err == nil && tries < size; tries++ {
			waiter.Wait(timeout / 10)
			var n int
			n, err = in.Receive(into)
			pending -= n
		}
		if pending > 0 || err != nil {
			t.Fatalf("%d packets are missing: %v", pending, err)
		}
	}
}

func TestPacketPathDoesNotAllocate(t *testing.T) {
	eachPath(t, func(t *testing.T, from, to *Port) {
		if n := testing.AllocsPerRun(200, shuttle(t, from, to, 8)); n != 0 {
			t.Errorf("%v allocations a burst", n)
		}
	})
}

// BenchmarkSendAndReceive is the cost of both ends and the kernel between them, on one core.
func BenchmarkSendAndReceive(b *testing.B) {
	eachPath(b, func(b *testing.B, from, to *Port) {
		const size = 64
		move := shuttle(b, from, to, size)
		for b.Loop() {
			move()
		}
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*size), "ns/packet")
	})
}

func TestUDPMulticastOnLoopback(t *testing.T) {
	port := open(t, nil, Config{Listen: loopback})
	ip := netip.MustParseAddr("239.200.1.2")
	member := join(t, nil, "lo", netip.AddrPortFrom(ip, 0))
	group := resolve(t, port, netip.AddrPortFrom(ip, member.LocalAddr().(*net.UDPAddr).AddrPort().Port()))
	send(t, port.Queues()[0], Packet{[]byte("one"), group}, Packet{[]byte("two"), group})
	wantRead(t, member, []byte("one"))
	wantRead(t, member, []byte("two"))
}

func TestUDPDropsOversizeDatagrams(t *testing.T) {
	port := open(t, nil, Config{Listen: loopback})
	conn := dial(t, nil, port.LocalAddr())
	write(t, conn, datagram(1, maxPayload+1))
	write(t, conn, datagram(2, maxPayload))
	if got := receive(t, 1, port.Queues()...); !bytes.Equal(got[0].Data, datagram(2, maxPayload)) {
		t.Errorf("received %x", got[0].Data)
	}
	wantDrops(t, port, map[string]uint64{"oversize": 1})
}

// A connected socket takes replies only from the address that it wrote to.
func TestUDPWildcardRepliesFromTheAddressUsed(t *testing.T) {
	host := newLab(t, 1).Server
	second := netip.MustParseAddr("127.0.0.9")
	for wildcard, ips := range map[netip.Addr][]netip.Addr{
		netip.IPv4Unspecified(): {second, host.IPv4},
		netip.IPv6Unspecified(): {second, host.IPv6, netip.IPv6Loopback()},
	} {
		port := open(t, host, Config{Listen: netip.AddrPortFrom(wildcard, 0)})
		for _, ip := range ips {
			conn := dial(t, host, netip.AddrPortFrom(ip, port.LocalAddr().Port()))
			write(t, conn, []byte("hello"))
			send(t, port.Queues()[0], receive(t, 1, port.Queues()...)...)
			wantRead(t, conn, []byte("hello"))
		}
	}
}

func TestOpenExplainsBadConfigs(t *testing.T) {
	taken := open(t, nil, Config{Listen: loopback}).LocalAddr()
	for advice, config := range map[string]Config{
		"no address to listen on":     {},
		"give an address of this":     {Listen: netip.MustParseAddrPort("239.1.1.1:1")},
		"no interface has":            {Listen: netip.MustParseAddrPort("203.0.113.77:0")},
		"choose another port":         {Listen: taken},
		"one that ip link lists":      {Listen: loopback, Interface: "absent0"},
		"frames is 3":                 {Listen: loopback, Frames: 3},
		"DSCP is 64":                  {Listen: loopback, DSCP: 64},
		"TTL is 256":                  {Listen: loopback, TTL: 256},
		"needs an Ethernet interface": {Listen: loopback, XDP: true},
		"unknown AF_XDP mode":         {Listen: loopback, XDP: true, Mode: "fast"},
	} {
		_, err := Open(config)
		wantError(t, err, advice)
	}
}

// The flood fills every free frame, so one that was handed back too early would change.
func TestDataStaysIntactWhileThePeerKeepsSending(t *testing.T) {
	eachPath(t, func(t *testing.T, from, to *Port) {
		addr, queue := resolve(t, from, to.LocalAddr()), to.Queues()[0]
		flood := make([]Packet, 3000)
		for i := range flood {
			flood[i] = Packet{datagram(i+1, 1000), addr}
		}
		send(t, from.Queues()[0], Packet{datagram(0, 1000), addr})
		held := make([]Packet, 1)
		eventually(t, "the first packet", func() bool {
			n, _ := queue.Receive(held)
			return n == 1
		})
		send(t, from.Queues()[0], flood...)
		eventually(t, "the queue to overflow", func() bool { return to.Drops()["socket_full"] > 0 })
		if !bytes.Equal(held[0].Data, datagram(0, 1000)) {
			t.Error("the data changed before the next Receive")
		}
		for _, p := range receive(t, 100, queue) {
			if number := int(binary.BigEndian.Uint64(p.Data[8:])); number == 0 || !bytes.Equal(p.Data, datagram(number, 1000)) {
				t.Fatalf("packet %d is stale or damaged", number)
			}
		}
	})
}

func TestOneGoroutineSendsWhileAnotherReceives(t *testing.T) {
	eachPath(t, func(t *testing.T, left, right *Port) {
		const count = 200
		var senders sync.WaitGroup
		defer senders.Wait()
		for from, to := range map[*Port]*Port{left: right, right: left} {
			addr := resolve(t, from, to.LocalAddr())
			senders.Go(func() {
				for i := range count {
					if n, err := from.Queues()[0].Send([]Packet{{datagram(i, 32), addr}}); n != 1 {
						t.Errorf("packet %d was not taken: %v", i, err)
					}
				}
			})
		}
		receive(t, 2*count, left.Queues()[0], right.Queues()[0])
	})
}
