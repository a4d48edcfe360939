package netlab

import (
	"bytes"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/lab/testenv"
)

func newLab(t *testing.T, create func(int) (*Lab, error), size int) *Lab {
	t.Helper()
	testenv.Root(t)
	lab, err := create(size)
	check(t, err)
	t.Cleanup(func() { check(t, lab.Close()) })
	return lab
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// deliver sends a single datagram, so it fails if the lab was not ready.
func deliver(t *testing.T, from, to *Host, ip netip.Addr) {
	t.Helper()
	address := net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 7000))
	var in, out *net.UDPConn
	check(t, to.Do(func() (err error) {
		if ip.IsMulticast() {
			in, err = net.ListenMulticastUDP("udp4", nil, address)
		} else {
			in, err = net.ListenUDP("udp", address)
		}
		return err
	}))
	defer in.Close()
	check(t, from.Do(func() (err error) {
		out, err = net.DialUDP("udp", nil, address)
		return err
	}))
	defer out.Close()
	_, err := out.Write([]byte("hello"))
	check(t, err)
	check(t, in.SetReadDeadline(time.Now().Add(10*time.Second)))
	_, err = in.Read(make([]byte, 16))
	check(t, err)
}

func TestLabsPassTrafficAtOnce(t *testing.T) {
	for _, create := range []func(int) (*Lab, error){NewPair, NewSwitched} {
		lab := newLab(t, create, 3)
		for _, host := range lab.Hosts[1:] {
			for _, ip := range []netip.Addr{netip.MustParseAddr("239.1.2.3"), host.IPv4, host.IPv6} {
				deliver(t, lab.Server, host, ip)
			}
		}
	}
	if _, err := net.InterfaceByName(hostInterface); err == nil {
		t.Error("a lab's interface is visible outside it")
	}
}

func TestProcessesRunInsideAndEndWithTheLab(t *testing.T) {
	lab := newLab(t, NewPair, 1)
	var devices bytes.Buffer
	cat := exec.Command(testenv.Tool(t, "cat"), "/proc/self/net/dev")
	cat.Stdout = &devices
	check(t, lab.Client.Start(cat))
	check(t, cat.Wait())
	if !strings.Contains(devices.String(), hostInterface) {
		t.Errorf("the process saw these devices:\n%s", &devices)
	}

	sleep := exec.Command(testenv.Tool(t, "sleep"), "20")
	check(t, lab.Server.Start(sleep))
	check(t, lab.Close())
	if sleep.Wait() == nil {
		t.Error("the process outlived the lab")
	}
	if lab.Server.Do(func() error { return nil }) == nil {
		t.Error("Do ran in a closed lab")
	}
}

func TestDoReturnsWhenItsGoroutineExits(t *testing.T) {
	lab := newLab(t, NewPair, 1)
	if lab.Server.Do(func() error { runtime.Goexit(); return nil }) == nil {
		t.Error("Do reported success")
	}
}
