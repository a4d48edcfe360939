package dataplane

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"example.com/tommy/internal/protocol/dscp"
)

func TestEveryWayOutCarriesTheDSCP(t *testing.T) {
	for _, xdp := range []bool{false, true} {
		t.Run(fmt.Sprint("XDP ", xdp), func(t *testing.T) {
			lab := newLab(t, 1)
			config := fallbackConfig(lab.Server, netip.IPv6Unspecified())
			config.XDP, config.DSCP = xdp, 45
			port := open(t, lab.Server, config)
			if (port.Mode() != "udp") != xdp {
				t.Fatalf("mode is %q: %s", port.Mode(), port.Fallback())
			}
			wantMarked := func(conn *net.UDPConn, to netip.AddrPort, size int) {
				t.Helper()
				raw, err := conn.SyscallConn()
				check(t, err)
				check(t, dscp.Report(raw))
				send(t, port.Queues()[0], Packet{datagram(0, size), resolve(t, port, to)})
				control := make([]byte, 128)
				_, n, _, _, err := conn.ReadMsgUDP(make([]byte, size), control)
				check(t, err)
				if got := dscp.Parse(control[:n]); got != config.DSCP {
					t.Errorf("%d bytes to %v have DSCP %d", size, to, got)
				}
			}
			for _, ip := range []netip.Addr{lab.Client.IPv4, lab.Client.IPv6} {
				conn := kernelConn(t, lab.Client, func() (*net.UDPConn, error) { return net.ListenUDP("udp", net.UDPAddrFromAddrPort(at(ip))) })
				limitRoute(t, lab.Server, ip, 1400)
				wantMarked(conn, at(ip), 32)
				wantMarked(conn, at(ip), maxPayload) // AF_XDP leaves it to the kernel, to be fragmented
			}
			for _, name := range []string{"239.77.0.1:7410", "[ff15::77]:7411"} {
				group := netip.MustParseAddrPort(name)
				wantMarked(join(t, lab.Client, lab.Client.Interface, group), group, 32)
			}
		})
	}
}
