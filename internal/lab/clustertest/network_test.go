package clustertest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netns"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/mold"
)

// networkFixture is a single server and its clients' host, with a cable between them.
type networkFixture struct {
	feedFixture
	single     *rig.Server
	here, peer *netlab.Host
}

func onEachPath(t *testing.T, test func(networkFixture)) {
	testenv.Root(t)
	t.Parallel()
	for _, datapath := range []string{"udp", "af_xdp"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			r, err := rig.New(rig.Config{Program: testenv.Build(t, programDir), Servers: 1, Clients: 8, Namespaces: true, Datapath: datapath, Settings: `
				ordering = {max_hold = "10s", max_future = "1s"}
				clocks = {max_uncertainty = "20ms"}
				xdp = {frames = 2048}`})
			s := &fixture{T: t, rig: r, running: map[int]*rig.Server{}}
			s.must(err)
			single := r.Servers[0]
			t.Cleanup(func() {
				if s.must(r.Close()); t.Failed() && single.Process != nil {
					t.Log(single.Log.String())
				}
			})
			ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
			defer cancel()
			test(networkFixture{feedFixture{s, ctx}, single, single.Host, r.Client})
		})
	}
}

// ip runs commands of ip(8), which semicolons part.
func (s *fixture) ip(host *netlab.Host, format string, args ...any) {
	s.Helper()
	for command := range strings.SplitSeq(fmt.Sprintf(format, args...), ";") {
		_, err := s.rig.Run(s.Context(), host, testenv.Tool(s, "ip"), strings.Fields(command)...)
		s.must(err)
	}
}

// cable joins the two hosts by interface tommyN, with the networks 10.77.N.0/24 and fd77:N::/64.
func (s networkFixture) cable(n int) {
	var peer netns.NsHandle
	s.must(s.peer.Do(func() (err error) { peer, err = netns.Get(); return err }))
	defer peer.Close()
	s.ip(s.here, "link add tommy%[1]d type veth peer name tommy%[1]d netns /proc/%d/fd/%d", n, os.Getpid(), int(peer))
	for i, host := range []*netlab.Host{s.here, s.peer} {
		s.ip(host, "address add 10.77.%[1]d.%[2]d/24 dev tommy%[1]d; address add fd77:%[1]d::%[2]d/64 dev tommy%[1]d nodad; link set tommy%[1]d up", n, i+1)
	}
}

// useIPv6 has the server listen on IPv6, and publish to these feeds.
func (s networkFixture) useIPv6(feeds ...string) {
	free := netip.AddrPortFrom(s.here.IPv6, 0)
	s.single.Listen, s.single.Probe, s.single.Rerequest, s.rig.Feeds = free, free, free, nil
	s.single.Flags = append(s.single.Flags, "--rerequest-allow", s.peer.IPv6.String())
	for _, feed := range feeds {
		s.rig.Feeds = append(s.rig.Feeds, netip.MustParseAddrPort(feed))
	}
}

// join returns a plain socket that hears a group on one of the peer's interfaces.
func (s networkFixture) join(name string, group netip.AddrPort) (conn *net.UDPConn) {
	s.must(s.peer.Do(func() error {
		device, err := net.InterfaceByName(name)
		if err == nil {
			conn, err = net.ListenMulticastUDP("udp", device, net.UDPAddrFromAddrPort(group))
		}
		return err
	}))
	s.rig.Defer(conn.Close)
	s.must(errors.Join(conn.SetReadBuffer(4<<20), conn.SetDeadline(time.Now().Add(patience))))
	return conn
}

// hear waits for a packet of the feed that comes from an address.
func (s networkFixture) hear(name string, group netip.AddrPort, source string) {
	s.Helper()
	for conn, packet := s.join(name, group), make([]byte, mold.MaxPacket); ; {
		_, from, err := conn.ReadFromUDPAddrPort(packet)
		if s.must(err); from.Addr().Unmap().String() == source {
			return
		}
	}
}

// awaitNetworkTrouble waits until the log, /readyz and the metrics agree on a trouble.
func (s *fixture) awaitNetworkTrouble(server *rig.Server, kind, cause string) {
	s.Helper()
	s.await(func() error {
		ready, refusal := server.Get("/readyz")
		metrics, err := server.Get("/metrics")
		return errors.Join(err,
			rig.Unless((refusal == nil) == (kind == "feed_impaired") && strings.Contains(string(ready), cause), "/readyz says %s", ready),
			rig.Unless(strings.Contains(string(metrics), `tommy_network_trouble{kind="`+kind+`"} 1`), "the metric does not show %s", kind),
			rig.Unless(strings.Contains(server.Log.String(), cause), "the log lacks %q", cause))
	})
}

func (s *fixture) awaitSoundNetwork(server *rig.Server) {
	s.Helper()
	s.await(func() error {
		ready, err := server.Get("/readyz")
		return errors.Join(err, rig.Unless(string(ready) == "ok\n", "/readyz says %s", ready))
	})
}

func TestInterfaceFaultsAreToldAndPass(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		s.start(1)
		for i, fault := range []struct {
			host              *netlab.Host
			do, undo, because string
		}{
			{s.here, "link set tommy0 down", "link set tommy0 up", "tommy0 is down"},
			{s.peer, "link set tommy0 down", "link set tommy0 up", "tommy0 has no carrier"},
			{s.here, "address del 10.77.0.1/24 dev tommy0", "address add 10.77.0.1/24 dev tommy0", "no interface has the address 10.77.0.1"},
		} {
			s.ip(fault.host, "%s", fault.do)
			s.awaitNetworkTrouble(s.single, "cannot_hear", fault.because)
			s.ip(fault.host, "%s", fault.undo)
			s.awaitSoundNetwork(s.single)
			s.publish(uint16(i+1), "order", 3, 1)
			s.hear("tommy0", s.rig.Feeds[0], "10.77.0.1")
		}
	})
}

func TestInterfaceIsDeletedAndMadeAgain(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		s.start(1)
		session, sent := s.single.Session, s.publish(1, "before", 3, 1)
		s.ip(s.here, "link del tommy0")
		if s.rig.Datapath == "udp" {
			s.awaitNetworkTrouble(s.single, "cannot_hear", "no interface has the address")
			s.cable(0)
		} else {
			s.await(func() error { return rig.Unless(s.single.Died(), "the server still runs") })
			if err := s.single.Wait(); err == nil || !strings.Contains(s.single.Log.String(), "was removed") {
				s.Fatalf("the server ends with %v", err)
			}
			s.cable(0)
			s.start(1)
		}
		s.awaitSoundNetwork(s.single)
		subscriber := s.subscribe(1, client.SubscriberConfig{From: 1, Session: session})
		s.expect(subscriber, append(sent, s.publish(2, "after", 3, 1)...), nil)
		s.hear("tommy0", s.rig.Feeds[0], "10.77.0.1")
	})
}

func TestWildcardWithoutARouteDoesNotStart(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		serve := []string{"serve", "--listen", "0.0.0.0:7400", "--allow-keyless", "--journal", "", "--datapath", s.rig.Datapath, "--feed", s.rig.Feeds[0].String()}
		s.ip(s.here, "route del 224.0.0.0/4")
		s.single.Command = serve
		if err := rig.Start(s.ctx, s.single); err == nil || !strings.Contains(s.single.Log.String(), "interface") {
			s.Fatalf("the server starts with %v", err)
		}
		s.single.Command = append(serve, "--interface", "tommy0")
		s.start(1)
		s.hear("tommy0", s.rig.Feeds[0], "10.77.0.1")
		if s.must(s.single.Stop()); s.rig.Datapath == "udp" {
			s.ip(s.here, "route add default dev tommy0")
			s.single.Command = serve
			s.start(1)
			s.hear("tommy0", s.rig.Feeds[0], "10.77.0.1")
			s.ip(s.here, "route del default")
			s.awaitNetworkTrouble(s.single, "cannot_send", "there is no route")
		}
	})
}

// ask re-requests from a connected socket, which takes a reply only from the address asked.
func (s networkFixture) ask(server netip.AddrPort, first uint64) (reply []byte) {
	s.Helper()
	var conn *net.UDPConn
	s.must(s.peer.Do(func() (err error) { conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server)); return err }))
	defer conn.Close()
	request := mold.AppendHeader(nil, mold.Header{Session: mold.Session([]byte(s.single.Session)), First: first, Count: 1000})
	s.await(func() error {
		reply = make([]byte, mold.MaxPacket)
		_, unsent := conn.Write(request)
		s.must(conn.SetReadDeadline(time.Now().Add(time.Second)))
		size, err := conn.Read(reply)
		reply = reply[:size]
		return errors.Join(unsent, err)
	})
	return reply
}

func TestRepliesComeFromTheAddressAsked(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		s.ip(s.here, "address add 10.77.0.101/24 dev tommy0; address add fd77::101/64 dev tommy0 nodad")
		wildcard := netip.MustParseAddrPort("[::]:0")
		s.single.Listen, s.single.Probe, s.single.Rerequest = wildcard, wildcard, wildcard
		s.single.Flags = []string{"--rerequest-allow", s.peer.IPv6.String()}
		s.start(1)
		for i, address := range []string{"10.77.0.1", "10.77.0.101", "fd77::1", "fd77::101"} {
			ip := netip.MustParseAddr(address)
			s.single.Listen = netip.AddrPortFrom(ip, s.single.Listen.Port())
			s.publish(uint16(i+1), "order", 1, 1)
			s.ask(netip.AddrPortFrom(ip, s.single.Rerequest.Port()), 1)
		}
	})
}

func TestEachFeedHasItsInterface(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		s.cable(1)
		a, b := s.rig.Feeds[0], netip.MustParseAddrPort("239.77.0.2:7411")
		s.rig.Feeds, s.single.Flags = append(s.rig.Feeds, b), []string{"--interface", "tommy1"}
		s.start(1)
		s.hear("tommy0", a, "10.77.0.1")
		s.hear("tommy1", b, "10.77.1.1")

		s.ip(s.here, "link del tommy1")
		s.awaitNetworkTrouble(s.single, "feed_impaired", "tommy1 is gone")
		s.expect(s.subscribe(1, client.SubscriberConfig{Feeds: []string{a.String()}, From: 1}), s.publish(1, "order", 3, 1), nil)
		s.cable(1)
		s.awaitSoundNetwork(s.single)
		s.hear("tommy1", b, "10.77.1.1")

		s.stranger("10.77.1.2", "tommy1", b)
		s.awaitLog(1, "another server, at 10.77.1.2")
	})
}

// stranger starts another server, on the peer.
func (s networkFixture) stranger(address, name string, group netip.AddrPort) *rig.Process {
	s.must(s.single.Cmd.Process.Signal(syscall.SIGSTOP)) // or the stranger would refuse to start
	process, err := s.rig.Spawn(s.peer, s.rig.Program, "serve", "--listen", net.JoinHostPort(address, "0"), "--interface", name,
		"--feed", group.String(), "--allow-keyless", "--journal", "", "--http", "127.0.0.1:0")
	s.must(err)
	if _, err = process.Stdout.ReadBytes('\n'); err != nil {
		s.Fatal(err, process.Log.String())
	}
	s.must(s.single.Cmd.Process.Signal(syscall.SIGCONT))
	return process
}

func TestOneIPv6GroupOnTwoInterfaces(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		s.cable(1)
		s.useIPv6("[ff15::77]:7410", "[ff15::77]:7410")
		s.single.Flags = append(s.single.Flags, "--interface", "tommy1")
		s.start(1)
		s.hear("tommy0", s.rig.Feeds[0], "fd77::1")
		s.hear("tommy1", s.rig.Feeds[0], "fd77:1::1")
		s.stranger("fd77:1::2", "tommy1", s.rig.Feeds[0])
		s.awaitLog(1, "another server, at fd77:1::2")

		// A server on the first network alone is not put off, though this host also listens on the second.
		s.must(s.single.Stop())
		s.peer = s.here
		s.hear("tommy1", s.rig.Feeds[0], "fd77:1::2")
		s.single.Flags = nil
		s.useIPv6("[ff15::77]:7410")
		s.start(1)
	})
}

func TestLeaderWhoseFeedIsRefusedHandsOver(t *testing.T) {
	s := newCluster(t, "")
	const replica = 1 // on the UDP path, which a firewall governs
	s.lead(replica)
	nft := func(rules string) {
		_, err := s.rig.Run(s.Context(), s.server(replica).Host, testenv.Tool(s, "nft"), rules)
		s.must(err)
	}
	nft("add table ip mute; add chain ip mute output { type filter hook output priority 0; }; add rule ip mute output ip daddr 239.0.0.0/8 drop")
	s.awaitNetworkTrouble(s.server(replica), "cannot_send", "operation not permitted")
	s.await(func() error { return rig.Unless(s.leader() != replica, "the mute replica still leads") })
	s.refused("cannot send the feed", "transfer", fmt.Sprint(replica))
	nft("delete table ip mute")
	s.progress()
	s.check()
}

func TestBurstFitsThePathsMTU(t *testing.T) {
	for _, mtu := range []int{1460, 1400} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			onEachPath(t, func(s networkFixture) {
				const events, headers = 2900, 28
				for _, host := range []*netlab.Host{s.here, s.peer} {
					s.ip(host, "route replace 224.0.0.0/4 dev tommy0 mtu %[1]d; route replace 10.77.0.0/24 dev tommy0 mtu %[1]d", mtu)
				}
				s.start(1)
				feed, subscriber := s.join("tommy0", s.rig.Feeds[0]), s.subscribe(1, client.SubscriberConfig{From: 1})
				var sender *client.Sender
				s.must(s.peer.Do(func() (err error) {
					sender, err = client.Dial(s.ctx, client.SenderConfig{Client: 1, KeyFile: keys.Path(s.rig.Keys, 1), Sequencers: s.rig.Sequencers()})
					return err
				}))
				var sent []string
				for i := range events {
					sent = append(sent, fmt.Sprint("order", i))
					_, err := sender.Send(s.ctx, []byte(sent[i]))
					s.must(err)
				}
				s.must(errors.Join(sender.Flush(s.ctx), sender.Close()))
				s.expect(subscriber, sent, nil)

				largest := 0
				for packet := make([]byte, mold.MaxPacket); ; {
					size, err := feed.Read(packet)
					s.must(err)
					largest = max(largest, size)
					if header, _ := mold.ParseHeader(packet[:size]); header.First > events {
						break
					}
				}
				reply, room := len(s.ask(s.single.Rerequest, 1)), mtu-headers
				if largest > room || reply > room || reply < room-100 {
					s.Errorf("the feed's largest packet has %d bytes and a reply %d, and the path takes %d", largest, reply, room)
				}
				for _, host := range []*netlab.Host{s.here, s.peer} { // many networks drop fragments
					counters, err := s.rig.Run(s.ctx, host, testenv.Tool(s, "nstat"), "--ignore", "--noupdate", "--zeros", "--json", "IpFragCreates")
					if s.must(err); !strings.Contains(string(counters), `"IpFragCreates":0}`) {
						s.Errorf("%s has sent fragments: %s", host.IPv4, counters)
					}
				}
			})
		})
	}
}

func TestMessageOverTheMTUStillArrives(t *testing.T) {
	onEachPath(t, func(s networkFixture) {
		s.ip(s.here, "route replace 224.0.0.0/4 dev tommy0 mtu 600; route replace 10.77.0.0/24 dev tommy0 mtu 600")
		s.start(1)
		feedOnly, err := s.rig.Subscribe(client.SubscriberConfig{Rerequest: []string{}, From: 1})
		s.must(err)
		sent := s.publish(1, "order", 20, 1)
		s.expect(feedOnly, sent, nil)
		s.expect(s.subscribe(1, client.SubscriberConfig{From: 1}), sent, nil)
	})
}
