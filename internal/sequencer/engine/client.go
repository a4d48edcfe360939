package engine

import (
	"math"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/fifo"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

// phase is how far a client's login has come.
type phase uint8

const (
	closed     phase = iota
	handover         // the last session's events must be released before the clock changes
	committing       // the login's note awaits its commit
	open
	standby // at a replica that did not lead when it logged in, or has stopped leading since
)

// A queued event is its arrival time, payload length and feed flags, then the payload.
const queuedHeader = 11

type client struct {
	// What each event touches comes first, to share cache lines.
	id        uint16
	phase     phase
	state     wire.State
	admitted  bool
	hasClock  bool
	uncertain bool
	suspended bool
	member    bool // joined in the core, and announced so on the feed
	session   uint64
	received  uint64 // all numbers up to here are queued, released or rejected
	released  uint64 // all numbers up to here are in a group
	rejected  uint64 // the highest rejected number
	announced uint64 // the highest number that the client is known to have sent
	limit     uint64
	watermark int64 // on the client's clock
	charged   int
	heardAt   int64
	movedAt   uint64 // the hold timer's tick at which the watermark last rose
	queue     fifo.Queue
	addr      dataplane.Addr

	key        *Key
	logins     uint64
	instance   uint64
	login      wire.Login
	guess      int64       // at the correction, from the Login's arrival
	loginGroup uint64      // the serial of the group with its note
	trackedAs  uint64      // the session that Clocks knows of
	leaving    feed.Reason // why its session was closed
	source     wire.Source // as it was at the login
	reports    uint64

	policy     Policy
	allowance  float64 // the fraction of an event that the rate has earned
	allowedAt  int64
	confirmed  uint64 // the client has seen Done this far
	rejections ledger.Rejections
	early      wire.Heartbeat // came before the events that it counts
	stashed    stashList

	isActive, inAttention, isWaiting bool
	ackNow, ackSoon                  bool
	ackAtDone                        uint64
	told                             told
	askedAt                          int64

	counts ClientCounts
}

// Policy is what the operator allows one client.
type Policy struct {
	Rate   int // events a second; 0 means no limit
	Source wire.Source
}

// burst is how many events may be sent at once under a rate: a tenth of a second's worth.
func (p Policy) burst() int { return max(p.Rate/10, 1) }

// Admit lets a client log in, or changes its policy.
func (e *Engine) Admit(id uint16, policy Policy) {
	c := e.clients[id]
	if c == nil {
		c = &client{id: id, queue: fifo.New(e.config.Buffer, queuedHeader+wire.MaxPayload)}
		c.recall(e.ledger)
		e.clients[id] = c
	}
	c.admitted, c.policy = true, policy
}

// recall takes what the ledger holds of a client that has no events queued.
func (c *client) recall(committed *ledger.Ledger) {
	record, done := &committed.Clients[c.id], committed.Done[c.id]
	c.received, c.released, c.rejected = done, done, 0
	c.instance, c.suspended, c.rejections = record.Instance, record.Suspended, record.Rejections
}

// refill raises the limit by what the client's rate has earned.
func (c *client) refill(now int64) {
	elapsed := now - c.allowedAt
	c.allowedAt = now
	if c.policy.Rate == 0 {
		c.limit = math.MaxUint64
		return
	}
	ceiling := c.received + uint64(c.policy.burst())
	c.allowance = min(c.allowance+float64(c.policy.Rate)*float64(elapsed)/1e9, float64(c.policy.burst()))
	earned := uint64(c.allowance)
	c.allowance -= float64(earned)
	c.limit = min(min(c.limit, ceiling)+earned, ceiling)
}

// attend has the next Advance review a client.
func (e *Engine) attend(c *client) {
	if !c.inAttention {
		c.inAttention = true
		e.attention = append(e.attention, c)
	}
}

func (e *Engine) serveAttention(now int64) {
	for _, c := range e.attention {
		c.inAttention = false
		e.review(c, now)
		if c.ackNow && c.phase >= open {
			e.sendAck(c, 0)
		}
	}
	e.attention = e.attention[:0]
}
