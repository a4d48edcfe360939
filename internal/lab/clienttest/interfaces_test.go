package clienttest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

var groups = map[string]string{"IPv4": "239.77.0.9:7410", "IPv6": "[ff15::77]:7410", "link-local": "[ff12::77]:7410"}

// plug gives the clients' host an interface, always with the same index if one is given. What is
// sent on the cable's far end arrives there.
func (s *site) plug(device, options string) {
	s.ip(s.Client, `link add %[1]s %[2]s type veth peer name far-%[1]s
		address add fd78::1/64 dev far-%[1]s nodad
		link set %[1]s up
		link set far-%[1]s up`, device, options)
}

// publish repeats one message towards an interface, until stop is called.
func (s *site) publish(device, group string, number uint64, payload string) (stop func()) {
	packet := mold.AppendHeader(nil, mold.Header{Session: mold.Session([]byte("SESSION001")), First: number, Count: 1})
	packet = feed.AppendEvent(packet, &feed.Event{Flags: feed.First | feed.Last, Rank: number - 1, Payload: []byte(payload)})
	to := net.UDPAddrFromAddrPort(netip.MustParseAddrPort(group))
	var conn net.PacketConn
	must(s.t, s.Client.Do(func() error {
		far, err := net.InterfaceByName("far-" + device)
		if err != nil {
			return err
		}
		if to.IP.To4() == nil {
			if conn, err = net.ListenPacket("udp6", ":0"); err != nil {
				return err
			}
			return ipv6.NewPacketConn(conn).SetMulticastInterface(far)
		}
		if conn, err = net.ListenPacket("udp4", ":0"); err != nil {
			return err
		}
		// The source is one of this host's own addresses.
		for name, value := range map[string]string{device + "/accept_local": "1", device + "/rp_filter": "0", "all/rp_filter": "0"} {
			err = errors.Join(err, os.WriteFile("/proc/sys/net/ipv4/conf/"+name, []byte(value), 0))
		}
		return errors.Join(err, ipv4.NewPacketConn(conn).SetMulticastInterface(far))
	}))
	ctx, stop := context.WithCancel(s.ctx)
	go func() {
		defer conn.Close()
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			_, _ = conn.WriteTo(packet, to) // a new link takes a moment to get its routes
		}
	}()
	return stop
}

func (s *site) subscribe(config client.SubscriberConfig) (subscriber *client.Subscriber) {
	must(s.t, s.Client.Do(func() (err error) { subscriber, err = client.Subscribe(config); return err }))
	s.Defer(subscriber.Close)
	return subscriber
}

func TestSubscriberJoinsAnInterfaceThatIsMadeAgain(t *testing.T) {
	for name, group := range groups {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "udp")
			s.plug("neta", "index 50")
			subscriber := s.subscribe(client.SubscriberConfig{Feeds: []string{group}, Interface: "neta"})
			for i, options := range []string{"index 50", "index 60", ""} {
				stop := s.publish("neta", group, uint64(i+1), fmt.Sprint(i))
				s.expect(subscriber, fmt.Append(nil, i))
				stop()
				s.ip(s.Client, "link delete neta")
				s.plug("neta", options)
			}
		})
	}
}

func TestSubscriberReportsAnInterfaceThatStaysGone(t *testing.T) {
	s, group := newSite(t, "udp"), groups["IPv4"]
	s.plug("neta", "")
	var gone []bool
	subscriber := s.subscribe(client.SubscriberConfig{
		Feeds: []string{group}, Interface: "neta", OnInterface: func(_ string, err error) { gone = append(gone, err != nil) },
	})
	s.ip(s.Client, "link delete neta")
	if _, err := subscriber.Next(s.ctx); !errors.Is(err, client.ErrNoInterface) || !strings.Contains(err.Error(), `"neta"`) {
		t.Fatalf("got %v", err)
	}
	s.plug("neta", "")
	s.publish("neta", group, 1, "back")
	s.expect(subscriber, []byte("back"))
	if !slices.Equal(gone, []bool{true, false}) {
		t.Errorf("told that it was gone: %v", gone)
	}
}

func TestSubscriberHearsOnlyItsOwnNetwork(t *testing.T) {
	for name, group := range groups {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "udp")
			s.plug("neta", "")
			s.plug("netb", "")
			onA := s.subscribe(client.SubscriberConfig{Feeds: []string{group}, Interface: "neta"})
			onB := s.subscribe(client.SubscriberConfig{Feeds: []string{group}, Interface: "netb"})
			s.publish("netb", group, 1, "from b")
			s.expect(onB, []byte("from b"))
			s.publish("neta", group, 1, "from a")
			s.expect(onA, []byte("from a"))
		})
	}
}

func TestListenTakesEachFeedFromItsInterface(t *testing.T) {
	s, a, b := newSite(t, "udp"), groups["IPv4"], groups["IPv6"]
	s.plug("neta", "")
	s.plug("netb", "")
	listen, err := s.Spawn(s.Client, s.Program, "listen", "--rerequest=", "--feed", a, "--feed", b, "--interface=neta", "--interface=netb")
	must(t, err)
	s.publish("neta", a, 1, "on A")
	s.awaitLine(listen, "on A")
	s.ip(s.Client, "link delete neta")
	s.await(func() error {
		return rig.Unless(strings.Contains(listen.Log.String(), `on "neta" again`), "no warning")
	})
	s.publish("netb", b, 2, "on B")
	s.awaitLine(listen, "on B")
}
