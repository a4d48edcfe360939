package delaybench

import (
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/protocol/wire"
)

// openLongPath puts farDelay between a client and the sequencer, in both directions and for
// probes too, until the process ends. It returns where the client must log in, and its probe port.
//
// The sequencer probes the address that a login came from, so the path has an address of its own,
// on which it takes the same port as the client does on 127.0.0.1.
func openLongPath(sequencer netip.AddrPort) (entrance netip.AddrPort, probePort uint16, err error) {
	// Each direction sleeps in the kernel, which keeps a place in Go's scheduler from the senders.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 4)
	var conns [4]*net.UDPConn
	for i := range conns {
		if conns[i], err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 77, 0, 1)}); err != nil {
			return entrance, 0, err
		}
	}
	addressOf := func(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }
	probePort = addressOf(conns[2]).Port()
	join(conns[0], conns[1], sequencer)
	join(conns[2], conns[3], netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), probePort))
	return addressOf(conns[0]), probePort, nil
}

// join passes what comes to front on to a target, and the answers back to whoever last sent.
func join(front, back *net.UDPConn, target netip.AddrPort) {
	var frontPeer, backPeer atomic.Value
	frontPeer.Store(netip.AddrPort{})
	backPeer.Store(target)
	go delay(front, back, &frontPeer, &backPeer)
	go delay(back, front, new(atomic.Value), &frontPeer)
}

func delay(in, out *net.UDPConn, from, to *atomic.Value) {
	type held struct {
		data []byte
		due  time.Time
	}
	line := make(chan held, 1024)
	defer close(line)
	go func() {
		runtime.LockOSThread()
		_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) // without it, the path is only longer
		for next := range line {
			sleepUntil(next.due)
			_, _ = out.WriteToUDPAddrPort(next.data, to.Load().(netip.AddrPort)) // the protocols repair a loss
		}
	}()
	for buffer := make([]byte, wire.MaxDatagram); ; {
		size, source, err := in.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		from.Store(source)
		line <- held{slices.Clone(buffer[:size]), time.Now().Add(farDelay)}
	}
}
