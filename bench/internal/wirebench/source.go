package wirebench

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
)

const (
	// Payload is the size of each event.
	Payload    = 32
	burst      = 64
	timedBurst = 8 // so that a datagram does not wait long behind others in the generator
	never      = math.MaxInt64
)

// source is the benchmarks' generator: real senders on one thread, with no simulated network.
// Against a baseline, which acknowledges nothing, it acknowledges its own datagrams.
type source struct {
	load     Load
	queue    dataplane.Queue
	machines []*sender.Machine
	tickAt   []int64
	nextTick int64
	random   *rand.PCG
	payload  [Payload]byte

	buffers  [burst][wire.MaxDatagram]byte
	outgoing []dataplane.Packet
	incoming [burst]dataplane.Packet
	to       []dataplane.Addr
	echo     *echo // nil against the product
	err      error

	now       int64
	present   int64 // each event before this time has been issued
	due       int64 // of the next event, under a set rate
	dated     int   // promises
	inBurst   int
	heldBack  bool
	floodedAt int64
	promises  []promise // every datagram's, while latency is measured

	// Read by whoever measures.
	sent, datagrams atomic.Uint64
	held            atomic.Uint64 // nanoseconds for which the sequencer held most clients back
}

// promise says that from a moment on, a client's watermark was on its way to the sequencer.
type promise struct {
	at, watermark int64
	client        uint16
}

func (s *source) put(replica int, datagram []byte) {
	if s.echo != nil && s.echo.answer(datagram) {
		return
	}
	if len(s.outgoing) == burst || len(s.outgoing) == timedBurst && s.load.Latency {
		s.flush()
	}
	if cap(s.promises) > len(s.promises) {
		s.notePromise(datagram)
	}
	buffer := &s.buffers[len(s.outgoing)]
	s.outgoing = append(s.outgoing, dataplane.Packet{Data: buffer[:copy(buffer[:], datagram)], Addr: s.to[replica]})
}

// notePromise dates an event's promise by its schedule, so that the generator's lag counts as latency.
// A heartbeat's is dated when it is sent.
func (s *source) notePromise(datagram []byte) {
	header, body, _ := wire.Split(datagram)
	var events wire.Events
	if header.Type == wire.TypeEvents && wire.ParseEvents(body, &events) {
		timestamp, _, _ := wire.NextRecord(events.Records)
		s.promises = append(s.promises, promise{timestamp, timestamp, header.Client})
	} else if beat, ok := wire.ParseHeartbeat(body); ok && header.Type == wire.TypeHeartbeat {
		s.promises = append(s.promises, promise{0, beat.Timestamp, header.Client})
	}
}

func (s *source) flush() {
	s.datagrams.Add(uint64(len(s.outgoing)))
	if undated := s.promises[s.dated:]; len(undated) > 0 {
		now := clock.Now()
		for i := range undated {
			undated[i].at = cmp.Or(undated[i].at, now)
		}
		s.dated = len(s.promises)
	}
	for rest, tries := s.outgoing, 0; len(rest) > 0 && s.err == nil && tries < 1e6; tries++ {
		var taken int
		taken, s.err = s.queue.Send(rest)
		rest = rest[taken:]
	}
	s.outgoing = s.outgoing[:0]
}

// step does what is due, and returns when there is next something to do.
func (s *source) step(now int64, issuing bool) (wake int64) {
	s.now = now
	s.receive()
	wake = never
	switch {
	case !issuing:
		s.present = now
	case s.load.Rate == 0:
		wake = s.flood()
	default:
		s.pace()
		wake = s.due
	}
	s.tick()
	if len(s.outgoing) > 0 {
		s.flush()
	}
	return min(wake, s.nextTick)
}

func (s *source) receive() {
	n, err := s.queue.Receive(s.incoming[:])
	if err != nil {
		s.err = err
	}
	for _, packet := range s.incoming[:n] {
		s.deliver(packet.Data)
	}
	if s.echo != nil {
		s.echo.drain(s.deliver)
	}
}

func (s *source) deliver(datagram []byte) {
	header, _, _ := wire.Split(datagram)
	if index := int(header.Client) - 1; index >= 0 && index < len(s.machines) {
		m := s.machines[index]
		if m.Receive(datagram, s.now); m.Deadline() <= s.now || m.Unsent() >= s.load.Pack {
			s.tickAt[index] = m.Tick(s.now, s.present)
			s.nextTick = min(s.nextTick, s.tickAt[index])
		}
	}
}

func (s *source) anyClient() *sender.Machine {
	return s.machines[uint64(uint32(s.random.Uint64()))*uint64(len(s.machines))>>32]
}

// flood offers a burst of events, stamped over the time since the last. A client that the
// sequencer is holding back skips its turn, so no backlog builds up.
func (s *source) flood() (wake int64) {
	if s.heldBack {
		s.held.Add(uint64(s.now - s.floodedAt))
	}
	events, sent := int64(burst*s.load.Pack), uint64(0)
	gap := (s.now - s.present) / events
	for range events {
		s.present += gap
		if m := s.anyClient(); m.Unsent() < s.load.Pack && m.HasRoom(Payload) {
			s.issue(m)
			sent++
		}
	}
	s.sent.Add(sent)
	// Trying again at once would only take this core from the subscriber.
	if s.heldBack, s.floodedAt = sent < uint64(events)/4, s.now; s.heldBack {
		return s.now + int64(100*time.Microsecond)
	}
	return s.now
}

// pace issues the events that are due. One that must wait keeps its time, and delays the rest.
func (s *source) pace() {
	gap, sent := 1e9/s.load.Rate, uint64(0)
	for ; s.due <= s.now && sent < burst; sent++ {
		m := s.machines[s.inBurst]
		if !s.load.Burst {
			m = s.anyClient()
		}
		if !m.HasRoom(Payload) {
			break
		}
		s.present = s.due
		s.issue(m)
		if !s.load.Burst {
			s.due += int64(-gap * math.Log(float64(s.random.Uint64()>>11+1)/(1<<53)))
		} else if s.inBurst = (s.inBurst + 1) % len(s.machines); s.inBurst == 0 {
			s.due += int64(gap) * int64(len(s.machines))
		}
	}
	s.present = min(s.now, s.due)
	s.sent.Add(sent)
}

func (s *source) issue(m *sender.Machine) {
	binary.LittleEndian.PutUint64(s.payload[:], uint64(s.present))
	m.Accept(s.present, s.payload[:])
	if m.Unsent() >= s.load.Pack {
		m.Transmit(s.now)
	}
}

func (s *source) tick() {
	if s.now < s.nextTick {
		return
	}
	s.nextTick = never
	for i, m := range s.machines {
		if s.tickAt[i] <= s.now {
			if s.tickAt[i] = m.Deadline(); s.tickAt[i] <= s.now {
				s.tickAt[i] = m.Tick(s.now, s.present)
			}
			if m.Err() != nil {
				s.err = m.Err()
			}
		}
		s.nextTick = min(s.nextTick, s.tickAt[i])
	}
}

func (s *source) all(holds func(*sender.Machine) bool) bool {
	for _, m := range s.machines {
		if !holds(m) {
			return false
		}
	}
	return true
}

// echo stands in for the acknowledgements that a baseline does not send.
type echo struct {
	keys    []*mac.Key
	signer  *mac.Signer
	serial  uint64
	replies [][]byte
}

// answer reports whether a datagram is the protocol's alone, and so is not for a baseline.
func (e *echo) answer(datagram []byte) (consumed bool) {
	header, body, _ := wire.Split(datagram)
	ack := wire.Ack{Limit: wire.MaxNumber, Buffer: 256 << 10, Flight: 1024, HeartbeatMicros: 1e6, State: wire.Live}
	switch header.Type {
	case wire.TypeEvents:
		if body[8] == 0 { // it requests nothing
			return false
		}
		var events wire.Events
		wire.ParseEvents(body, &events)
		ack.Received = events.First + uint64(events.Count) - 1
	case wire.TypeHeartbeat:
		beat, _ := wire.ParseHeartbeat(body)
		ack.Received = beat.Last
	case wire.TypeHello:
		e.reply(header.Client, wire.AppendChallenge(e.room(), header.Client, header.Token, 1))
		return true
	}
	e.serial++
	ack.Serial, ack.Done = e.serial, ack.Received
	e.reply(header.Client, wire.AppendAck(e.room(), header.Client, 1, &ack))
	return header.Type != wire.TypeEvents
}

func (e *echo) room() []byte {
	if len(e.replies) < cap(e.replies) {
		return e.replies[:len(e.replies)+1][len(e.replies)][:0]
	}
	return nil
}

func (e *echo) reply(client uint16, unsealed []byte) {
	e.replies = append(e.replies, e.signer.Seal(e.keys[client-1], unsealed))
}

func (e *echo) drain(deliver func([]byte)) {
	for i := 0; i < len(e.replies); i++ { // a delivery may add one
		deliver(e.replies[i])
	}
	e.replies = e.replies[:0]
}
