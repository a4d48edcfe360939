package clash

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/mold"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyALiveStrangerOnTheFeedsInterfaceIsFound(t *testing.T) {
	testenv.Root(t)
	lab, err := netlab.NewPair(1)
	must(t, err)
	t.Cleanup(func() { must(t, lab.Close()) })
	live, ended := mold.Session([]byte("SESSION001")), mold.Session([]byte("SESSION002"))
	for source, group := range map[netip.Addr]netip.AddrPort{
		lab.Client.IPv4: netip.MustParseAddrPort("239.77.0.1:7410"), lab.Client.IPv6: netip.MustParseAddrPort("[ff15::77]:7410"),
	} {
		var conn *net.UDPConn
		must(t, lab.Client.Do(func() (err error) {
			conn, err = net.DialUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(source, 0)), net.UDPAddrFromAddrPort(group))
			return err
		}))
		t.Cleanup(func() { _ = conn.Close() })
		go func() {
			for ctx := t.Context(); ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
				_, _ = conn.Write(mold.AppendHeartbeat(nil, live, 1))
				_, _ = conn.Write(mold.AppendEndOfSession(nil, ended, 1))
			}
		}()
		listen := func(name string, own mold.Session) (found *Error) {
			must(t, lab.Server.Do(func() error {
				device, err := net.InterfaceByName(name)
				if err != nil {
					return err
				}
				var detector Detector
				if err := detector.SetGroups([]Group{{group, device.Index}}); err != nil {
					return err
				}
				defer detector.Close()
				found, err = detector.Listen(context.Background(), own)
				return err
			}))
			return found
		}
		var found *Error
		for tries := 0; found == nil && tries < 40; tries++ {
			found = listen(lab.Server.Interface, ended)
		}
		if found == nil || *found != (Error{group, source, live}) {
			t.Errorf("on %s: %v", group, found)
		}
		if own, elsewhere := listen(lab.Server.Interface, live), listen("lo", ended); own != nil || elsewhere != nil {
			t.Errorf("as its own session: %v; on another interface: %v", own, elsewhere)
		}
	}
}
