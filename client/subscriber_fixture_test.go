package client

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/rerequest"
)

// feedFixture is the output side of a sequencer, on two loopback groups that share a port.
type feedFixture struct {
	session mold.Session
	history *feed.History
	server  *rerequest.Server
	conn    *net.UDPConn
	groups  [2]netip.AddrPort
	lose    func() bool // decides for each packet with messages, on each feed
	blocks  []byte
	buffer  [mold.MaxPacket]byte
}

func newFeedFixture(historySize int) *feedFixture {
	f := &feedFixture{session: mold.Session([]byte("SESSION001")), history: feed.NewHistory(historySize, 1), lose: func() bool { return false }}
	for i := range f.groups {
		f.groups[i] = netip.AddrPortFrom(netip.AddrFrom4([4]byte{239, byte(79 + i), byte(rand.Uint32()), byte(rand.Uint32())}), 17411)
	}
	// A source address on loopback keeps multicast there.
	local := netip.MustParseAddrPort("127.0.0.1:0")
	var err error
	if f.conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(local)); err != nil {
		panic(err)
	}
	if f.server, err = rerequest.Listen(rerequest.Config{Listen: local, Session: f.session, History: f.history, Rate: 1e9}); err != nil {
		panic(err)
	}
	return f
}

func (f *feedFixture) close() {
	f.server.Close()
	f.conn.Close()
}

func (f *feedFixture) config() SubscriberConfig {
	return SubscriberConfig{
		Feeds: []string{f.groups[0].String(), f.groups[1].String()}, Rerequest: []string{f.server.LocalAddr().String()}, From: 1,
	}
}

func (f *feedFixture) send(group int, packet []byte) {
	if _, err := f.conn.WriteToUDPAddrPort(packet, f.groups[group]); err != nil {
		panic(err)
	}
}

func (f *feedFixture) publish(count int, blocks []byte) {
	var packer feed.Packer
	packer.Reset(f.session, f.history.Next(), blocks)
	f.history.Append(f.history.Next(), count, blocks)
	for packer.More() {
		size := packer.Next(f.buffer[:])
		for group := range f.groups {
			if !f.lose() {
				f.send(group, f.buffer[:size])
			}
		}
	}
}

// publishBatches numbers each event like its message.
func (f *feedFixture) publishBatches(batches, size int, payload []byte) {
	f.blocks = f.blocks[:0]
	for i := range batches * size {
		number := f.history.Next() + uint64(i)
		e := feed.Event{Rank: (number - 1) / uint64(size), Number: number, Payload: payload}
		if i%size == 0 {
			e.Flags |= feed.First
		}
		if i%size == size-1 {
			e.Flags |= feed.Last
		}
		f.blocks = feed.AppendEvent(f.blocks, &e)
	}
	f.publish(batches*size, f.blocks)
}

// end repeats the end of the session on feed A until stop is called.
func (f *feedFixture) end() (stop func()) {
	stopped := make(chan struct{})
	go func() {
		for {
			f.send(0, mold.AppendEndOfSession(nil, f.session, f.history.Next()))
			select {
			case <-stopped:
				return
			case <-time.After(5 * time.Millisecond):
			}
		}
	}()
	return func() { stopped <- struct{}{} }
}

// ServeExampleFeed serves a short, finished session on loopback.
func ServeExampleFeed() (feedA, rerequest string, stop func()) {
	blocks := feed.AppendMembership(nil, feed.Membership{Change: feed.Joined, Client: 2})
	for _, e := range []feed.Event{
		{Flags: feed.First, Client: 1, Confidence: 10000, Payload: []byte("buy 100")},
		{Flags: feed.Last, Client: 2, Confidence: 10000, Payload: []byte("sell 40")},
		{Flags: feed.First | feed.Last, Client: 1, Rank: 1, Confidence: 9700, Payload: []byte("cancel")},
	} {
		blocks = feed.AppendEvent(blocks, &e)
	}
	f := newFeedFixture(0)
	f.publish(4, blocks)
	stopEnding := f.end()
	return f.groups[0].String(), f.server.LocalAddr().String(), func() { stopEnding(); f.close() }
}
