package wirebench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sort"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

// Percentiles are in nanoseconds.
type Percentiles struct {
	P50  int64 `json:"p50"`
	P99  int64 `json:"p99"`
	P999 int64 `json:"p999"`
}

// Latency splits the time from an event's scheduled moment to its delivery.
type Latency struct {
	Total Percentiles `json:"total"`
	// Fairness is the wait until every other client had promised to send nothing earlier.
	Fairness Percentiles `json:"fairness"`
	// Added is the rest: the generator's lag, both hops, the sequencer and the subscriber.
	Added Percentiles `json:"added"`
}

type delivery struct {
	scheduled, received int64
	client              uint16
}

func splitLatency(deliveries []delivery, promises []promise, clients int, fair bool) Latency {
	var histograms [3]*hdrhistogram.Histogram
	for i := range histograms {
		histograms[i] = hdrhistogram.New(1, int64(time.Minute), 3)
	}
	byClient := make([][]promise, clients+1)
	for _, p := range promises {
		byClient[p.client] = append(byClient[p.client], p)
	}
	sort.Slice(deliveries, func(i, j int) bool { return deliveries[i].scheduled < deliveries[j].scheduled })
	for _, d := range deliveries {
		ready := d.scheduled
		for client := 1; client <= clients && fair; client++ {
			later := byClient[client]
			for len(later) > 0 && later[0].watermark <= d.scheduled {
				later = later[1:]
			}
			if byClient[client] = later; len(later) > 0 && client != int(d.client) {
				ready = max(ready, min(later[0].at, d.received))
			}
		}
		for i, value := range []int64{d.received - d.scheduled, ready - d.scheduled, d.received - ready} {
			_ = histograms[i].RecordValue(min(max(value, 0), int64(time.Minute))) // in range
		}
	}
	read := func(h *hdrhistogram.Histogram) Percentiles {
		return Percentiles{h.ValueAtPercentile(50), h.ValueAtPercentile(99), h.ValueAtPercentile(99.9)}
	}
	return Latency{Total: read(histograms[0]), Fairness: read(histograms[1]), Added: read(histograms[2])}
}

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
