package delaybench

import (
	"encoding/json"
	"io"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
)

// relay forwards each event to the feed as it comes. It speaks just enough of the protocol for
// the real senders and subscriber to work: it checks no tag, keeps no journal, sends no probe,
// acknowledges only on request, and wants a heartbeat only once a second.
type relay struct {
	conn    *net.UDPConn
	group   netip.AddrPort
	session mold.Session
	next    uint64
	signer  *mac.Signer
	keys    [clients + 1]*mac.Key
	acks    [clients + 1]wire.Ack
	out     []byte
}

// Relay runs the baseline until its process is ended. It prints its address as the server does.
func Relay(group netip.AddrPort, keyFolder string, out io.Writer) (err error) {
	r := &relay{group: group, session: mold.NewSession(clock.Now(), mold.Session{}), next: 1, signer: mac.NewSigner(), out: make([]byte, 0, mold.MaxPacket)}
	for id := uint16(1); id <= clients; id++ {
		secret, err := keys.Read(keys.Path(keyFolder, id))
		if err != nil {
			return err
		}
		r.keys[id] = mac.NewKey(secret)
		r.acks[id] = wire.Ack{State: wire.Live, Limit: wire.MaxNumber, Buffer: 256 << 10, Flight: 128, HeartbeatMicros: 1e6}
	}
	if err := r.listen(); err != nil {
		return err
	}
	err = json.NewEncoder(out).Encode(map[string]string{"listen": r.conn.LocalAddr().String()})
	for in := make([]byte, wire.MaxDatagram); err == nil; {
		var size int
		var from netip.AddrPort
		if size, from, err = r.conn.ReadFromUDPAddrPort(in); err == nil {
			err = r.handle(in[:size], from)
		}
	}
	return err
}

func (r *relay) listen() error {
	loopback, err := net.InterfaceByName("lo")
	if err != nil {
		return err
	}
	if r.conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}); err != nil {
		return err
	}
	if err := r.conn.SetReadBuffer(16 << 20); err != nil {
		return err
	}
	return ipv4.NewPacketConn(r.conn).SetMulticastInterface(loopback)
}

func (r *relay) handle(datagram []byte, from netip.AddrPort) (err error) {
	header, body, ok := wire.Split(datagram)
	if !ok || header.Client < 1 || header.Client > clients {
		return nil
	}
	id, ack := header.Client, &r.acks[header.Client]
	var answer []byte
	switch header.Type {
	case wire.TypeHello:
		answer = wire.AppendChallenge(r.out, id, header.Token, 1)
	case wire.TypeLogout:
		answer = wire.AppendClosed(r.out, id, header.Token, wire.ClosedUnknown)
	case wire.TypeEvents:
		var events wire.Events
		if !wire.ParseEvents(body, &events) {
			return nil
		}
		if err := r.forward(id, events); err != nil || events.Request == 0 {
			return err
		}
		fallthrough
	default:
		ack.Serial, ack.Done = ack.Serial+1, ack.Received
		answer = wire.AppendAck(r.out, id, header.Token, ack)
	}
	_, err = r.conn.WriteToUDPAddrPort(r.signer.Seal(r.keys[id], answer), from)
	return err
}

func (r *relay) forward(id uint16, events wire.Events) (err error) {
	event := feed.Event{Flags: feed.First | feed.Last, Client: id, Number: events.First}
	for ; len(events.Records) > 0 && err == nil; event.Number++ {
		event.Timestamp, event.Payload, events.Records = wire.NextRecord(events.Records)
		event.Rank, r.acks[id].Received = r.next-1, event.Number
		packet := mold.AppendHeader(r.out, mold.Header{Session: r.session, First: r.next, Count: 1})
		_, err = r.conn.WriteToUDPAddrPort(feed.AppendEvent(packet, &event), r.group)
		r.next++
	}
	return err
}
