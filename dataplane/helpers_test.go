package dataplane

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
)

const (
	timeout    = 10 * time.Second
	testPort   = 7400
	testClient = 7
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, advice string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), advice) {
		t.Errorf("got error %v, want one with %q", err, advice)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > timeout {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

// datagram is a payload that the XDP program admits, with contents that depend on number.
func datagram(number, size int) []byte {
	data := binary.BigEndian.AppendUint64([]byte{'T', 'O', 'M', 'Y', 1, 1, 0, testClient}, uint64(number))
	for len(data) < size {
		data = append(data, byte(number+len(data)))
	}
	return data
}

func newLab(t testing.TB, queues int) *netlab.Lab {
	t.Helper()
	testenv.Root(t)
	lab, err := netlab.NewPair(queues)
	check(t, err)
	t.Cleanup(func() { check(t, lab.Close()) })
	return lab
}

// inside runs work in a lab's host or, if that is nil, here.
func inside(host *netlab.Host, work func() error) error {
	if host == nil {
		return work()
	}
	return host.Do(work)
}

func at(ip netip.Addr) netip.AddrPort { return netip.AddrPortFrom(ip, testPort) }

func xdpConfig(host *netlab.Host, ip netip.Addr) Config {
	return Config{Listen: at(ip), Interface: host.Interface, XDP: true, Frames: 1024, Clients: []uint16{testClient}}
}

func tryOpen(host *netlab.Host, config Config) (port *Port, err error) {
	err = inside(host, func() (err error) {
		port, err = Open(config)
		return err
	})
	return port, err
}

func open(t testing.TB, host *netlab.Host, config Config) *Port {
	t.Helper()
	port, err := tryOpen(host, config)
	check(t, err)
	t.Cleanup(func() { check(t, port.Close()) })
	return port
}

func resolve(t testing.TB, port *Port, to netip.AddrPort) Addr {
	t.Helper()
	addr, err := port.Resolve(to)
	check(t, err)
	return addr
}

// kernelConn opens an ordinary socket, which verifies the checksums of what it receives.
func kernelConn(t testing.TB, host *netlab.Host, open func() (*net.UDPConn, error)) (conn *net.UDPConn) {
	t.Helper()
	check(t, inside(host, func() (err error) {
		conn, err = open()
		return err
	}))
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(timeout)))
	return conn
}

func dial(t testing.TB, host *netlab.Host, to netip.AddrPort) *net.UDPConn {
	t.Helper()
	return kernelConn(t, host, func() (*net.UDPConn, error) { return net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)) })
}

func join(t testing.TB, host *netlab.Host, name string, group netip.AddrPort) *net.UDPConn {
	t.Helper()
	return kernelConn(t, host, func() (*net.UDPConn, error) {
		device, err := net.InterfaceByName(name)
		if err != nil {
			return nil, err
		}
		return net.ListenMulticastUDP("udp", device, net.UDPAddrFromAddrPort(group))
	})
}

func write(t testing.TB, conn *net.UDPConn, data []byte) {
	t.Helper()
	_, err := conn.Write(data)
	check(t, err)
}

func wantRead(t testing.TB, conn *net.UDPConn, want []byte) {
	t.Helper()
	buffer := make([]byte, 2048)
	n, err := conn.Read(buffer)
	check(t, err)
	if !bytes.Equal(buffer[:n], want) {
		t.Fatalf("read %x, want %x", buffer[:n], want)
	}
}

func send(t testing.TB, queue Queue, packets ...Packet) {
	t.Helper()
	eventually(t, "room to send", func() bool {
		n, err := queue.Send(packets)
		check(t, err)
		packets = packets[n:]
		return len(packets) == 0
	})
}

// receive sleeps on the queues until count packets have come, and returns copies.
func receive(t testing.TB, count int, queues ...Queue) (packets []Packet) {
	t.Helper()
	var fds []int
	for _, queue := range queues {
		fds = append(fds, queue.FD())
	}
	waiter, err := NewWaiter(fds...)
	check(t, err)
	defer waiter.Close()
	burst := make([]Packet, 50)
	for deadline := time.Now().Add(timeout); len(packets) < count; {
		if waiter.Wait(time.Until(deadline)); time.Now().After(deadline) {
			t.Fatalf("received %d of %d packets", len(packets), count)
		}
		for _, queue := range queues {
			n, err := queue.Receive(burst)
			check(t, err)
			for _, p := range burst[:n] {
				packets = append(packets, Packet{bytes.Clone(p.Data), p.Addr})
			}
		}
	}
	return packets
}

// wantDrops waits for the counts given, with no drop for any other reason.
func wantDrops(t testing.TB, port *Port, want map[string]uint64) {
	t.Helper()
	var got map[string]uint64
	defer func() {
		if t.Failed() {
			t.Logf("drops are %v, want %v", got, want)
		}
	}()
	eventually(t, "the drop counters", func() bool {
		got = port.Drops()
		for reason := range want {
			got[reason] += 0
		}
		for reason, count := range got {
			if count != want[reason] {
				return false
			}
		}
		return true
	})
}
