package client_test

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"example.com/tommy/internal/clock/probe"
	"example.com/tommy/internal/protocol/dscp"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/pdelay"
)

func checker(t *testing.T) func(error) {
	return func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
}

// It is here so that it also runs in the portable build.
func TestAnswersEchoEachProbesDSCP(t *testing.T) {
	check := checker(t)
	for _, ip := range []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()} {
		responder, err := probe.Respond(probe.ResponderConfig{Listen: netip.AddrPortFrom(ip, 0)})
		check(err)
		defer responder.Close()
		responder.Add(probe.Identity{Client: 1, Session: 2})
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(responder.LocalAddr()))
		check(err)
		defer conn.Close()
		check(conn.SetDeadline(time.Now().Add(30 * time.Second)))
		raw, err := conn.SyscallConn()
		check(err)
		check(dscp.Report(raw))
		var buffer [pdelay.Size]byte
		for i, value := range []int{46, 46, 0, dscp.Max} {
			check(dscp.Set(raw, value))
			request := pdelay.Message{Type: pdelay.Request, Client: 1, Token: 2, Number: uint64(i + 1)}
			_, err := conn.Write(mac.NewSigner().Seal(mac.NewKey(nil), request.Encode(&buffer)))
			check(err)
			for _, reply := range []string{"response", "follow-up"} {
				control := make([]byte, 128)
				_, n, _, _, err := conn.ReadMsgUDP(buffer[:], control)
				check(err)
				if got := dscp.Parse(control[:n]); got != value {
					t.Errorf("on %v, the %s to a probe with DSCP %d has %d", ip, reply, value, got)
				}
			}
		}
	}
}
