package clienttest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
)

func TestEachKindOfTrafficCarriesItsDSCP(t *testing.T) {
	for _, datapath := range []string{"udp", "af_xdp"} {
		t.Run(datapath+"/IPv4", func(t *testing.T) { checkMarks(newSite(t, datapath), false) })
		t.Run(datapath+"/IPv6", func(t *testing.T) { checkMarks(newSite(t, datapath), true) })
	}
}

func checkMarks(s *site, ipv6 bool) {
	const feedDSCP, probeDSCP, eventDSCP = 34, 46, 63
	const feedPort, soupPort = 7410, 7405
	t, server, gateway := s.t, s.server.Host.IPv4, s.Client.IPv4
	if ipv6 {
		server, gateway = s.server.Host.IPv6, s.Client.IPv6
	}
	settings := fmt.Sprintf("allow_keyless = true\nfeed.dscp = %d\nclocks.dscp = %d\n", feedDSCP, probeDSCP)
	must(t, os.WriteFile(s.Path("marked.toml"), []byte(settings), 0o600))
	at := func(port uint16) string { return netip.AddrPortFrom(server, port).String() }
	s.Feeds = []netip.AddrPort{netip.AddrPortFrom(gateway, feedPort)}
	s.server.Flags = []string{
		"--config", s.Path("marked.toml"), "--listen", at(7400), "--probe-listen", at(7401),
		"--rerequest-listen", at(7402), "--rerequest-allow", gateway.String(),
		"--soup-listen", fmt.Sprintf("[::]:%d", soupPort), "--soup-allow", gateway.String(),
	}
	capture := s.capture()
	must(t, rig.Start(s.ctx, s.server))
	if s.server.Datapath != s.Datapath {
		t.Fatalf("the data path is %s", s.server.Datapath)
	}
	_, err := s.Run(s.ctx, s.Client, "sh", "-c", fmt.Sprintf("echo buy | %s send --timeout 30s --server '%s' --dscp %d", program, at(7400), eventDSCP))
	must(t, err)
	subscriber, err := s.Subscribe(client.SubscriberConfig{From: 1}) // too late, so it must ask
	must(t, err)
	s.expect(subscriber, []byte("buy"))
	must(t, s.Client.Do(func() error {
		conn, err := net.Dial("tcp", at(soupPort))
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err = conn.Write([]byte("\x00\x01?")); err == nil {
			_, _ = conn.Read(make([]byte, 1)) // the accepted socket refuses that, or closes
		}
		return err
	}))

	flows := []struct {
		name     string
		from, to uint16 // 0 for any port
		dscp     int
	}{
		{"the feed", 0, feedPort, feedDSCP}, {"Acks", 7400, 0, feedDSCP}, {"repairs", 7402, 0, feedDSCP}, {"the feed over TCP", soupPort, 0, feedDSCP},
		{"probes", 7401, 0, probeDSCP}, {"answers", 0, 7401, probeDSCP}, {"events", 0, 7400, eventDSCP},
	}
	seen := map[string]int{}
	for packet := range capture() {
		for _, flow := range flows {
			if packet.from == flow.from || packet.to == flow.to {
				if seen[flow.name]++; packet.class != flow.dscp<<2 {
					t.Errorf("%s: DSCP %d and ECN %d, want DSCP %d", flow.name, packet.class>>2, packet.class&3, flow.dscp)
				}
				break
			}
		}
	}
	if len(seen) != len(flows) {
		t.Errorf("of %d kinds of traffic, saw only %v", len(flows), seen)
	}
}

// marking is a packet's ports, and its type of service or traffic class.
type marking struct {
	from, to uint16
	class    int
}

// capture starts to record the clients' link, and returns what reads the record.
func (s *site) capture() func() map[marking]bool {
	var fd int
	must(s.t, s.Client.Do(func() (err error) {
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(all))
		return err
	}))
	s.t.Cleanup(func() { _ = unix.Close(fd) })
	must(s.t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	return func() map[marking]bool {
		found, ip := map[marking]bool{}, make([]byte, 64)
		for {
			_, err := unix.Read(fd, ip)
			if errors.Is(err, unix.EAGAIN) {
				return found
			}
			must(s.t, err)
			class, protocol, next := int(ip[1]), ip[9], ip[20:]
			if ip[0]>>4 == 6 {
				class, protocol, next = int(uint8(binary.BigEndian.Uint16(ip)>>4)), ip[6], ip[40:]
			} else if ip[0]>>4 != 4 {
				continue
			}
			// The kernel resets a connection in its own name.
			if reset := next[13]&0x04 != 0; protocol == unix.IPPROTO_UDP || protocol == unix.IPPROTO_TCP && !reset {
				found[marking{binary.BigEndian.Uint16(next), binary.BigEndian.Uint16(next[2:]), class}] = true
			}
		}
	}
}

func TestDSCPOutOfRangeIsRefused(t *testing.T) {
	for _, value := range []int{-1, 64} {
		_, err := client.Dial(t.Context(), client.SenderConfig{Sequencers: []string{"127.0.0.1:9"}, Client: 1, DSCP: value})
		if !errors.Is(err, client.ErrConfig) || !strings.Contains(err.Error(), "from 0 to 63") {
			t.Errorf("DSCP %d: %v", value, err)
		}
	}
}
