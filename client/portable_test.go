//go:build portable

package client_test

import (
	"context"
	"errors"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/mold"
)

func TestPortableSubscriberJoinsAnInterfaceThatIsMadeAgain(t *testing.T) {
	testenv.Root(t)
	check := checker(t)
	runtime.LockOSThread() // the thread ends with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		testenv.Missing(t, "needs a network namespace: "+err.Error())
	}
	local := net.IPv4(10, 77, 0, 1)
	plug := func() netlink.Link {
		link := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near", Flags: net.FlagUp}, PeerName: "far"}
		check(netlink.LinkAdd(link))
		check(netlink.AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: local, Mask: net.CIDRMask(24, 32)}}))
		check(netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "far"}}))
		return link
	}
	link, joined := plug(), true
	s, err := client.Subscribe(client.SubscriberConfig{Interface: "near", OnInterface: func(_ string, err error) { joined = err == nil }})
	check(err)
	defer s.Close()
	readUntil := func(what string, met func(error) bool) {
		t.Helper()
		check(rig.Await(t.Context(), time.Minute, 0, func() error {
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
			defer cancel()
			_, err := s.Next(ctx)
			return rig.Unless(met(err), "it has not %s: %v", what, err)
		}))
	}
	check(netlink.LinkDel(link))
	readUntil("missed the interface", func(error) bool { return !joined })
	plug()
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: local})
	check(err)
	defer conn.Close()
	readUntil("heard the feed again", func(err error) bool {
		_, _ = conn.WriteTo(mold.AppendEndOfSession(nil, mold.Session([]byte("SESSION001")), 1), &net.UDPAddr{IP: net.IPv4(239, 77, 0, 1), Port: 7410})
		return joined && errors.Is(err, io.EOF)
	})
}

// The server is an ordinary build, as it would be for a gateway on macOS.
func TestPortableClientWorksWithALinuxServer(t *testing.T) {
	check := checker(t)
	r, err := rig.New(rig.Config{Program: testenv.Build(t, t.TempDir()), Servers: 1, Clients: 1})
	check(err)
	defer r.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	check(rig.Start(ctx, r.Servers...))
	subscriber, err := r.Subscribe(client.SubscriberConfig{From: 1})
	check(err)

	config := client.SenderConfig{Sequencers: r.Sequencers(), Client: 1, Key: r.Secrets[1], Timestamping: "hardware"}
	if _, err := client.Dial(ctx, config); !errors.Is(err, client.ErrConfig) || !strings.Contains(err.Error(), "need Linux") {
		t.Fatalf("with hardware stamps: %v", err)
	}
	config.Timestamping = ""
	sender, err := client.Dial(ctx, config)
	check(err)
	defer sender.Close()
	number, err := sender.Send(ctx, []byte("buy 100"))
	check(err)
	check(sender.Wait(ctx, number))
	batch, err := subscriber.Next(ctx)
	if check(err); string(batch.Events[0].Payload) != "buy 100" {
		t.Errorf("got %+v", batch)
	}

	// Both ends read one clock, so the true offset is zero.
	check(rig.Await(ctx, time.Minute, 20*time.Millisecond, func() error {
		status, err := r.Servers[0].Status()
		if err != nil || len(status.Clients) != 1 {
			return errors.Join(err, errors.New("the client is not listed"))
		}
		c := status.Clients[0]
		t.Logf("offset %d ns, from %s stamps", c.Offset, c.Stamps)
		return rig.Unless(c.Stamps == "user" && len(c.Window) > 0 && max(c.Offset, -c.Offset) < 200_000, "the clock is not measured well")
	}))
}
