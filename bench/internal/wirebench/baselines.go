package wirebench

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
)

// Baseline runs a baseline as a process of its own, until input ends. It prints its address as
// the server does, and then its count of datagrams for each line of input.
func Baseline(kind Kind, listen, group netip.AddrPort, link string, input io.Reader, out io.Writer) error {
	var count atomic.Uint64
	failed := make(chan error, 2)
	ready := func(at fmt.Stringer) {
		_ = json.NewEncoder(out).Encode(map[string]string{"listen": at.String()}) // the reader notices
		go func() {
			for lines := bufio.NewScanner(input); lines.Scan(); {
				fmt.Fprintln(out, count.Load())
			}
			failed <- nil
		}()
	}
	go func() {
		_ = dataplane.Pin(sequencerCPU()) // as the product is; unpinned, it only does worse
		switch kind {
		case ReceiveOnly:
			failed <- receiveOnly(listen, &count, ready)
		case PlainFIFO:
			failed <- plainFIFO(listen, group, link, ready)
		default:
			failed <- fmt.Errorf("no baseline is called %q", kind)
		}
	}()
	return <-failed
}

// askCount asks a running baseline how many datagrams it has received.
func askCount(baseline *rig.Process) (count uint64, err error) {
	if _, err = fmt.Fprintln(baseline.Stdin); err == nil {
		_, err = fmt.Fscanln(baseline.Stdout, &count)
	}
	return count, err
}

// receiveOnly takes datagrams from AF_XDP and only counts them: no sequencer on this machine could take more.
func receiveOnly(listen netip.AddrPort, count *atomic.Uint64, ready func(fmt.Stringer)) error {
	port, err := dataplane.Open(dataplane.Config{Listen: listen, XDP: true, Clients: clientIDs(wire.MaxClient)})
	if err != nil {
		return err
	}
	ready(port.LocalAddr())
	var packets [256]dataplane.Packet
	for queue := port.Queues()[0]; ; {
		n, err := queue.Receive(packets[:])
		if err != nil {
			return err
		}
		if count.Add(uint64(n)); n < len(packets)/4 {
			// Spinning on the ring would slow the generator, whose core fills it.
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 50_000}, nil)
		}
	}
}

// plainFIFO is the sequencer that one would write first: read, number, multicast. It has no MAC,
// journal, acknowledgement or repair, and allocates nothing.
func plainFIFO(listen, group netip.AddrPort, link string, ready func(fmt.Stringer)) error {
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(listen))
	if err != nil {
		return err
	}
	device, err := net.InterfaceByName(link)
	if err == nil {
		err = ipv4.NewPacketConn(conn).SetMulticastInterface(device)
	}
	if err == nil {
		err = conn.SetReadBuffer(16 << 20)
	}
	if err != nil {
		return err
	}
	ready(conn.LocalAddr())
	session, next := mold.NewSession(clock.Now(), mold.Session{}), uint64(1)
	in, out, blocks := make([]byte, wire.MaxDatagram), make([]byte, mold.MaxPacket), make([]byte, 0, 64<<10)
	var packer feed.Packer
	for {
		size, _, err := conn.ReadFromUDPAddrPort(in)
		if err != nil {
			return err
		}
		header, body, _ := wire.Split(in[:size])
		var events wire.Events
		if header.Type != wire.TypeEvents || !wire.ParseEvents(body, &events) {
			continue
		}
		event := feed.Event{Flags: feed.First | feed.Last, Client: header.Client, Number: events.First, Rank: next - 1}
		for blocks = blocks[:0]; len(events.Records) > 0; event.Number, event.Rank = event.Number+1, event.Rank+1 {
			event.Timestamp, event.Payload, events.Records = wire.NextRecord(events.Records)
			blocks = feed.AppendEvent(blocks, &event)
		}
		for packer.Reset(session, next, blocks); packer.More(); {
			if _, err := conn.WriteToUDPAddrPort(out[:packer.Next(out)], group); err != nil {
				return err
			}
		}
		next += uint64(events.Count)
	}
}

func clientIDs(clients int) (ids []uint16) {
	for id := range uint16(clients) {
		ids = append(ids, id+1)
	}
	return ids
}
