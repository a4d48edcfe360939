package engine

import (
	"encoding/binary"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

// Datagram is one that a Gate has passed.
type Datagram struct {
	Data    []byte
	From    dataplane.Addr
	Key     *Key
	Arrival int64
}

// Receive handles one datagram, and keeps no reference to it.
func (e *Engine) Receive(in *Datagram) {
	header, body, _ := wire.Split(in.Data)
	e.totals.Datagrams++
	c := e.clients[header.Client]
	switch {
	case c == nil || !c.admitted:
		e.totals.Drops[DropUnknownClient]++
	case header.Version != wire.Version:
		e.totals.Drops[DropVersion]++
		if len(body) > 0 { // else the reply would be the larger
			e.refuse(c, header.Token, wire.ClosedVersion, in)
		}
	case header.Type == wire.TypeHello:
		e.onHello(c, header.Token, body, in)
	case header.Type == wire.TypeLogin:
		e.onLogin(c, header.Token, body, in)
	case header.Type < wire.TypeEvents || header.Type > wire.TypeReport || len(body) == 0:
		e.totals.Drops[DropMalformed]++
	case header.Token != c.session || c.phase == closed:
		e.totals.Drops[DropStaleSession]++
		if !e.offeredElsewhere(header.Token) {
			e.refuse(c, header.Token, wire.ClosedUnknown, in)
		}
	case in.From.AddrPort != c.addr.AddrPort:
		e.totals.Drops[DropAddress]++
	case c.phase == standby && header.Type <= wire.TypeHeartbeat:
		e.onStandby(c, header.Type, body, in.Arrival)
	case c.phase < open:
		e.totals.Drops[DropNotReady]++
	case header.Type == wire.TypeEvents:
		e.onEvents(c, body, in.Arrival)
	case header.Type == wire.TypeHeartbeat:
		e.onHeartbeat(c, body, in.Arrival)
	case header.Type == wire.TypeReport:
		e.onReport(c, body)
	default:
		e.onLogout(c, body, in)
	}
}

func (e *Engine) onEvents(c *client, body []byte, arrival int64) {
	var events wire.Events
	if !wire.ParseEvents(body, &events) {
		e.totals.Drops[DropMalformed]++
		return
	}
	c.heardAt = arrival
	last := events.First + uint64(events.Count) - 1
	switch {
	case last <= c.received:
		e.totals.Drops[DropDuplicate]++
		c.ackSoon = true
		return
	case c.state == wire.Warming || e.draining:
		e.totals.Drops[DropNotReady]++
		return
	case events.First > c.received+1:
		if reason, kept := e.stash.put(&c.stashed, events, arrival); !kept {
			e.totals.Drops[reason]++
			events.Request = 0
		}
		if events.First > max(c.announced, c.received)+1 {
			events.Request |= wire.AckNow // a new gap
		}
	default:
		e.takeEvents(c, &events, arrival)
		if c.announced > 0 {
			e.fillFromStash(c, arrival)
		}
	}
	if last > c.received {
		c.announced = max(c.announced, last)
	}
	if events.Request != 0 {
		e.grant(c, events.Request, last, last <= c.received, arrival)
	}
}

// takeEvents takes the events that continue the client's gapless prefix.
func (e *Engine) takeEvents(c *client, events *wire.Events, arrival int64) {
	records := events.Records
	for number := events.First; len(records) > 0; number++ {
		var timestamp int64
		var payload []byte
		timestamp, payload, records = wire.NextRecord(records)
		if number > c.received && !e.take(c, timestamp, payload, arrival) {
			e.totals.Drops[DropBufferFull]++
			return
		}
	}
}

// take queues or rejects the client's next event. If it can do neither, the client sends it again.
func (e *Engine) take(c *client, timestamp int64, payload []byte, arrival int64) bool {
	corrected, reason := e.judge(c, timestamp, arrival)
	if reason != 0 {
		if !e.reject(c, reason) {
			return false
		}
		if reason != wire.RejectFuture {
			e.raiseWatermark(c, timestamp, arrival) // so that a flood of them holds nobody up
		}
		return true
	}
	charge := wire.EventCharge + len(payload)
	if c.charged+charge > e.config.Buffer || e.core.Push(int(c.id), timestamp) != nil {
		return false
	}
	_, record := c.queue.Push(queuedHeader + len(payload))
	binary.LittleEndian.PutUint64(record, uint64(arrival))
	binary.LittleEndian.PutUint16(record[8:], uint16(len(payload)))
	record[10] = 0
	if c.uncertain {
		record[10] = byte(feed.Uncertain)
	}
	copy(record[queuedHeader:], payload)

	c.charged += charge
	c.received++
	if timestamp > c.watermark {
		c.watermark, c.movedAt = timestamp, e.hold.ticks
	}
	// An event from the future must not make the others look stalled.
	e.hold.newest = max(e.hold.newest, min(corrected, arrival))
	e.totals.Received++
	return true
}

func (e *Engine) judge(c *client, timestamp, arrival int64) (corrected int64, reason wire.RejectReason) {
	switch {
	case timestamp < c.watermark || timestamp < 0 && !plausible(timestamp):
		return 0, wire.RejectBackwards
	case !plausible(timestamp):
		return 0, wire.RejectFuture
	case c.suspended:
		return 0, wire.RejectSuspended
	case c.received >= c.limit:
		return 0, wire.RejectRate
	}
	corrected = e.epoch.Model.Corrected(int(c.id), timestamp)
	switch {
	case corrected > arrival+e.config.MaxFuture:
		return 0, wire.RejectFuture
	case e.config.RejectLate && e.core.Late(int(c.id), timestamp):
		return 0, wire.RejectLate
	}
	return corrected, 0
}

// reject gives the client's next number to a rejection, unless the client has yet to confirm
// so many earlier ones that one would be forgotten.
func (e *Engine) reject(c *client, reason wire.RejectReason) bool {
	number := c.received + 1
	run := wire.Rejection{Range: wire.Range{From: number, To: number}, Reason: reason}
	if !c.rejections.CanAdd(run, c.confirmed) {
		return false
	}
	c.rejections.Add(run)
	c.received, c.rejected = number, number
	c.counts.Rejected++
	e.totals.Rejected[reason]++
	e.attend(c)
	return true
}

// fillFromStash takes what had come early, now that the gap before it may be closed.
func (e *Engine) fillFromStash(c *client, now int64) {
	for c.stashed.count > 0 {
		kept := e.stash.front(&c.stashed)
		if kept.events.First > c.received+1 {
			break
		}
		e.takeEvents(c, &kept.events, kept.arrival)
		e.stash.pop(&c.stashed)
	}
	if c.early.Last != 0 && c.early.Last <= c.received {
		e.raiseWatermark(c, c.early.Timestamp, now)
		c.early.Last = 0
	}
	if c.announced <= c.received {
		c.announced = 0
	}
}

func (e *Engine) onHeartbeat(c *client, body []byte, arrival int64) {
	beat, ok := wire.ParseHeartbeat(body)
	if !ok || !plausible(beat.Timestamp) {
		e.totals.Drops[DropMalformed]++
		return
	}
	c.heardAt = arrival
	e.totals.Heartbeats++
	e.confirm(c, beat.Acked)
	news := beat.Timestamp > c.watermark
	if beat.Last > c.received {
		news = beat.Last > c.announced
		if news {
			beat.Request |= wire.AckNow // the last datagram was lost
			c.announced = beat.Last
		}
		if c.early.Last == 0 || beat.Timestamp > c.early.Timestamp {
			c.early = beat
		}
	} else if news {
		e.raiseWatermark(c, beat.Timestamp, arrival)
	} else {
		e.totals.Drops[DropDuplicate]++
	}
	if !news && beat.Request != 0 {
		// It could be a replay, so it earns no more than the sweep's next Ack.
		c.ackSoon = true
		beat.Request &^= wire.AckNow
	}
	e.grant(c, beat.Request, beat.Last, false, arrival)
}

func (e *Engine) raiseWatermark(c *client, timestamp, arrival int64) {
	if timestamp <= c.watermark {
		return
	}
	if c.uncertain || !c.hasClock {
		e.clocks.Guess(c.id, arrival-timestamp)
	}
	if c.hasClock {
		if e.epoch.Model.Corrected(int(c.id), timestamp) > arrival+e.config.MaxFuture {
			e.totals.Drops[DropFuture]++
			return
		}
		e.core.Heartbeat(int(c.id), timestamp)
	}
	c.watermark, c.movedAt, c.askedAt = timestamp, e.hold.ticks, 0
	if !c.member {
		e.attend(c)
	}
}

func (e *Engine) onReport(c *client, body []byte) {
	report := &e.report
	report.Client, report.Session = c.id, c.session
	switch {
	case c.source == wire.SourceLibrary || !wire.ParseReport(body, &report.Report):
		e.totals.Drops[DropMalformed]++
	case report.Serial <= c.reports:
		e.totals.Drops[DropDuplicate]++
	case !e.clocks.Report(report):
		e.totals.Drops[DropBufferFull]++
	default:
		c.reports = report.Serial
	}
}

// confirm records how far the client has seen Done, and so the rejections up to there.
func (e *Engine) confirm(c *client, acked uint64) {
	c.confirmed = max(c.confirmed, min(acked, e.ledger.Done[c.id]))
}
