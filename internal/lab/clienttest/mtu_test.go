package clienttest

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
)

// narrowings limit the path from the clients to the server. The way back stays wide.
var narrowings = map[string]func(s *site, mtu int){
	"own link":   func(s *site, mtu int) { s.ip(s.Client, "link set %s mtu %d", s.Client.Interface, mtu) },
	"router":     (*site).route,
	"black hole": (*site).routeSilently,
}

// route makes the spare host a router on the way to the server.
func (s *site) route(mtu int) {
	must(s.t, s.spare.Do(func() (err error) {
		for _, device := range []string{"all", s.spare.Interface} {
			for name, value := range map[string]string{"forwarding": "1", "send_redirects": "0", "rp_filter": "0"} {
				err = errors.Join(err, os.WriteFile("/proc/sys/net/ipv4/conf/"+device+"/"+name, []byte(value), 0))
			}
		}
		return err
	}))
	s.ip(s.spare, "route replace %s dev %s mtu lock %d", s.server.Host.IPv4, s.spare.Interface, mtu)
	s.ip(s.Client, "route replace %s via %s", s.server.Host.IPv4, s.spare.IPv4)
}

// routeSilently is route with a router whose ICMP messages get nowhere.
func (s *site) routeSilently(mtu int) {
	s.route(mtu)
	s.ip(s.spare, "rule add iif lo to %s blackhole", s.Client.IPv4)
}

func TestBurstCrossesANarrowPath(t *testing.T) {
	for name, narrow := range narrowings {
		for _, c := range []struct {
			datapath     string
			mtu, largest int
		}{{"af_xdp", 1460, client.MaxPayload}, {"af_xdp", 1400, client.MaxPayload}, {"udp", 1400, client.MaxPayload}, {"af_xdp", 1000, 920}} {
			t.Run(fmt.Sprint(name, "/", c.datapath, "/", c.mtu), func(t *testing.T) {
				s := newSite(t, c.datapath)
				narrow(s, c.mtu)
				must(t, rig.Start(s.ctx, s.server))
				subscriber, err := s.Subscribe(client.SubscriberConfig{From: 1})
				must(t, err)
				burst := make([][]byte, 2900)
				for i := range burst {
					burst[i] = fmt.Appendf(nil, "%040d", i)
				}
				burst[2000] = make([]byte, c.largest)
				sender := s.dial()
				_, err = sender.SendMany(s.ctx, burst)
				must(t, errors.Join(err, sender.Flush(s.ctx)))
				narrow(s, 1500) // for the feed, whose packets are full-sized
				s.expect(subscriber, burst...)
			})
		}
	}
}

func TestEventTooLargeForThePathIsReported(t *testing.T) {
	s := newSite(t, "udp")
	s.routeSilently(1000)
	must(t, rig.Start(s.ctx, s.server))
	subscriber, err := s.Subscribe(client.SubscriberConfig{From: 1})
	must(t, err)
	sender, events := s.dial(), [][]byte{[]byte("before"), make([]byte, 921), []byte("after")}
	_, err = sender.SendMany(s.ctx, events)
	must(t, err)
	if err := sender.Flush(s.ctx); !errors.Is(err, client.ErrTooLarge) || !strings.Contains(err.Error(), "an MTU of 1001") {
		t.Fatalf("Flush: %v", err)
	}
	if _, err := sender.Send(s.ctx, []byte("refused")); !errors.Is(err, client.ErrTooLarge) {
		t.Fatalf("Send: %v", err)
	}

	s.route(1001)
	s.await(func() error { return sender.Flush(s.ctx) })
	_, err = sender.Send(s.ctx, []byte("mended"))
	must(t, err)
	s.expect(subscriber, append(events, []byte("mended"))...)
}
