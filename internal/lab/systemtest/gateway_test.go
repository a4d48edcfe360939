package systemtest

import (
	"bytes"
	"encoding/binary"

	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
)

// gateway is one client, through all the runs of its process.
type gateway struct {
	w           *world
	id          uint16
	rate        int
	load        float64 // the chance of a burst in a tick
	offset      int64   // of its clock
	stepped     bool    // its clock, at any time
	up, down    []*link // to and from each host
	frozenUntil int64
	numbered    map[uint64]*event // what each number means now

	// Of this run.
	machine *sender.Machine
	port    uint16
	tokens  map[uint64]bool
	unread  [][]byte
	told    map[uint64]bool
	asked   bool // it has learnt its last number
}

// event is one that a sender accepted.
type event struct {
	client   uint16
	number   uint64
	payload  []byte // starts with its index among all events
	offset   int64  // of the clock that stamped it
	rejected bool   // its gateway was told so
	void     bool   // its gateway restarted, and learnt that it will never be sequenced
	lost     bool   // with the page cache, as the promise allows
}

func newGateway(w *world, id uint16) *gateway {
	g := &gateway{
		w: w, id: id, port: id, rate: pick(w, 0, 0, 100), load: pick(w, 0.005, 0.03, 0.06),
		offset: w.Int64N(4000*ms) - 2000*ms, numbered: map[uint64]*event{},
	}
	for range w.hosts {
		g.up, g.down = append(g.up, w.newLink()), append(g.down, w.newLink())
	}
	g.start()
	return g
}

func (g *gateway) key() []byte { return bytes.Repeat([]byte{byte(g.id)}, 32) }

// start begins a run that remembers nothing, on a new port or the same one.
func (g *gateway) start() {
	w := g.w
	g.port += pick[uint16](w, 0, 8)
	g.tokens, g.unread, g.told, g.asked = map[uint64]bool{}, nil, map[uint64]bool{}, false
	port := g.port
	g.machine = sender.New(sender.Config{
		Client: g.id, Key: g.key(), ProbePort: 1, PerDatagram: pick(w, 0, 1, 3), Random: w.Uint64, OnReject: g.onReject,
		Replicas: len(w.hosts), OnLogin: func(token uint64, open bool) { g.tokens[token] = open },
		Send: func(host int, datagram []byte) {
			g.up[host].send(datagram, func(data []byte) {
				if server := w.hosts[host].server; server != nil {
					server.receive(port, data)
				}
			})
		},
	})
}

func (g *gateway) receive(port uint16, data []byte) {
	if port == g.port {
		g.unread = append(g.unread, data)
	}
}

func (g *gateway) step() {
	w, m := g.w, g.machine
	if w.now < g.frozenUntil {
		return
	}
	for _, data := range g.unread {
		m.Receive(data, w.now)
	}
	g.unread = g.unread[:0]
	if err := m.Err(); err != nil {
		w.fail("client %d stopped: %v", g.id, err)
	}
	if !g.asked && m.Stats().Logins > 0 {
		g.learnLast(m.Last())
	}
	if g.asked && w.sending() && w.chance(g.load) {
		g.burst()
	}
	m.Tick(w.now, w.now+g.offset)
}

func (g *gateway) learnLast(last uint64) {
	g.asked = true
	g.w.log("client %d goes on after number %d", g.id, last)
	for number, e := range g.numbered {
		if number > last {
			e.void = true
			delete(g.numbered, number)
			g.w.saw("event voided")
		}
	}
}

func (g *gateway) burst() {
	w, m := g.w, g.machine
	stamp := w.now + g.offset - w.Int64N(tick)
	for range pick(w, 1, 1, 2, 8) {
		size := 4 + pick(w, 0, 10, 10, 40, w.IntN(200), w.IntN(200), 0, pick(w, 0, wire.MaxPayload-4))
		if !m.HasRoom(size) {
			if m.Ready() && g.rate == 0 {
				w.saw("full buffer")
			} else if m.Ready() && m.Done() == m.Last() {
				w.saw("rate limit")
			}
			break
		}
		e := &event{client: g.id, offset: g.offset, payload: bytes.Repeat([]byte{byte(w.Uint32())}, size)}
		binary.BigEndian.PutUint32(e.payload, uint32(len(w.oracle.events)))
		e.number = m.Accept(stamp, e.payload)
		g.numbered[e.number] = e
		w.oracle.events = append(w.oracle.events, e)
		stamp += w.Int64N(20 * us)
	}
	if w.chance(0.2) {
		m.AwaitDone()
	}
}

// onReject also checks the reason, since rejecting everything would keep the letter of the promise.
func (g *gateway) onReject(number uint64, payload []byte, reason wire.RejectReason) {
	w, e := g.w, g.numbered[number]
	switch {
	case e == nil || payload != nil && !bytes.Equal(payload, e.payload):
		w.fail("client %d is told of a rejected event %d that it did not send", g.id, number)
	case g.told[number]:
		w.fail("client %d is told twice that event %d was rejected", g.id, number)
	case reason == wire.RejectLate && w.ordering.RejectLate:
		w.saw("late rejection")
	case reason == wire.RejectFuture && w.seen["clock step"]:
		w.saw("future rejection")
	default:
		w.fail("client %d's event %d is rejected without cause: %v", g.id, number, reason)
	}
	g.told[number], e.rejected = true, true
}
