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
		case BatchedFIFO:
			failed <- batchedFIFO(listen, group, link, ready)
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
	var numbers numberer
	in, out := make([]byte, wire.MaxDatagram), make([]byte, mold.MaxPacket)
	for {
		size, _, err := conn.ReadFromUDPAddrPort(in)
		if err != nil {
			return err
		}
		numbers.add(in[:size])
		for packer := numbers.take(); packer.More(); {
			if _, err := conn.WriteToUDPAddrPort(out[:packer.Next(out)], group); err != nil {
				return err
			}
		}
	}
}

// batchedFIFO is plainFIFO at its best: recvmmsg, full feed packets, and sendmmsg with segmentation offload.
func batchedFIFO(listen, group netip.AddrPort, link string, ready func(fmt.Stringer)) error {
	port, err := dataplane.Open(dataplane.Config{Listen: listen, Interface: link, Offload: true})
	if err != nil {
		return err
	}
	to, err := port.Resolve(group)
	if err != nil {
		return err
	}
	ready(port.LocalAddr())
	var numbers numberer
	var in [256]dataplane.Packet
	buffers := make([][mold.MaxPacket]byte, len(in))
	out := make([]dataplane.Packet, 0, len(buffers))
	for queue := port.Queues()[0]; ; {
		n, err := queue.Receive(in[:])
		for _, packet := range in[:n] {
			numbers.add(packet.Data)
		}
		for packer := numbers.take(); err == nil && packer.More(); {
			for out = out[:0]; packer.More() && len(out) < len(buffers); {
				buffer := buffers[len(out)][:]
				out = append(out, dataplane.Packet{Data: buffer[:packer.Next(buffer)], Addr: to})
			}
			for rest, taken := out, 0; len(rest) > 0 && err == nil; rest = rest[taken:] {
				taken, err = queue.Send(rest)
			}
		}
		if err != nil {
			return err
		}
		if n < burst/2 {
			// Being woken for each datagram would cost the generator's core.
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 50_000}, nil)
		}
	}
}

// numberer turns events into the feed's messages, each a batch of its own, in order of arrival.
type numberer struct {
	session      mold.Session
	taken, added uint64
	blocks       []byte
}

func (n *numberer) add(datagram []byte) {
	header, body, _ := wire.Split(datagram)
	var events wire.Events
	if header.Type != wire.TypeEvents || !wire.ParseEvents(body, &events) {
		return
	}
	event := feed.Event{Flags: feed.First | feed.Last, Client: header.Client, Number: events.First, Rank: n.added}
	for ; len(events.Records) > 0; event.Number, event.Rank = event.Number+1, event.Rank+1 {
		event.Timestamp, event.Payload, events.Records = wire.NextRecord(events.Records)
		n.blocks = feed.AppendEvent(n.blocks, &event)
	}
	n.added = event.Rank
}

// take returns what was added since the last time. It is valid until the next add.
func (n *numberer) take() (packer feed.Packer) {
	if n.session == (mold.Session{}) {
		n.session = mold.NewSession(clock.Now(), mold.Session{})
	}
	packer.Reset(n.session, n.taken+1, n.blocks)
	n.taken, n.blocks = n.added, n.blocks[:0]
	return packer
}

func clientIDs(clients int) (ids []uint16) {
	for id := range uint16(clients) {
		ids = append(ids, id+1)
	}
	return ids
}
