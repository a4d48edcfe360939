package wirebench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

// tap reads the feed from the generator's own spinning thread, to time each event. A subscriber
// that slept would add its own waking, which on a virtual machine is most of what there is to see.
type tap struct {
	file       *os.File
	fd         int
	next       uint64
	buffer     [mold.MaxPacket]byte
	deliveries []delivery
}

func openTap(link string, group netip.AddrPort, events int) (*tap, error) {
	device, err := net.InterfaceByName(link)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenMulticastUDP("udp4", device, net.UDPAddrFromAddrPort(group))
	if err != nil {
		return nil, err
	}
	// A copy of the descriptor is out of Go's poller, which would wake a thread for each packet.
	file, err := conn.File()
	if err = errors.Join(err, conn.SetReadBuffer(16<<20), conn.Close()); err != nil {
		return nil, err
	}
	t := &tap{file: file, fd: int(file.Fd()), deliveries: prefaulted[delivery](events)}
	_ = unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20) // root only
	return t, unix.SetNonblock(t.fd, true)
}

// poll takes what has arrived, and returns how many events that was.
func (t *tap) poll() (events uint64, err error) {
	var event feed.Event
	for range burst {
		size, err := unix.Read(t.fd, t.buffer[:])
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			break
		} else if err != nil {
			return events, err
		}
		now := clock.Now()
		header, blocks, err := mold.Parse(t.buffer[:size])
		if err != nil || t.next != 0 && header.First != t.next {
			return events, fmt.Errorf("the feed lost a packet before message %d, so the timing is void", header.First)
		}
		t.next = header.Next()
		for message, rest, ok := mold.NextBlock(blocks); ok; message, rest, ok = mold.NextBlock(rest) {
			if feed.ParseEvent(message, &event) == nil {
				t.deliveries = append(t.deliveries, delivery{int64(binary.LittleEndian.Uint64(event.Payload)), now, event.Client})
				events++
			}
		}
	}
	return events, nil
}

// prefaulted returns room whose pages are mapped already, so that filling it causes no pause.
func prefaulted[T any](size int) []T {
	room := make([]T, size)
	clear(room)
	return room[:0]
}
