// Package engine is the sequencer's side of the ingress protocol, around the ordering core.
// It is a deterministic state machine for one goroutine: time, network and storage are the
// caller's, and it allocates only when a client is first admitted.
//
// The caller's loop is: Receive each datagram that a Gate passed; Advance; commit Output,
// apply it to the ledger and publish it; NextGroup; Committed.
package engine

import (
	"math"
	"net/netip"

	"example.com/tommy/core"
	"example.com/tommy/dataplane"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

// Config holds the settings that last for an engine's life. Durations are nanoseconds.
type Config struct {
	Session    mold.Session // the ledger's to resume its feed, or a new one
	Replica    int          // in a cluster; such an engine follows until Lead is called
	Secret     []byte       // fresh and random: it binds each login to this run
	Buffer     int          // bytes for each client
	MaxBatch   int
	MaxSpan    int64
	Heartbeat  int64
	MaxHold    int64
	MaxFuture  int64
	Grace      int64 // how long after a restart to wait for the clients that were live
	RejectLate bool
	Flight     int // datagrams that the receive queue can take, over all clients
	Stash      int // datagrams kept, over all clients, while an earlier one is missing
}

// Network sends a datagram, which is valid only during the call. It may lose it.
type Network interface {
	Send(to dataplane.Addr, datagram []byte)
}

// Peer is a logged-in client, as those who measure its clock need it.
type Peer struct {
	Client   uint16
	Session  uint64 // 0 once it is gone
	Instance uint64
	Probe    netip.AddrPort
	Key      *Key
	Source   wire.Source
	Offset   int64 // a first guess at its correction, from an arrival time
}

// Clocks makes the epochs. Its methods must not block.
type Clocks interface {
	// Track reports a login or its end. If it returns false it is called again later.
	Track(Peer) bool
	// Guess offers a newer rough correction for a client whose clock is uncertain.
	Guess(client uint16, offset int64)
	// Report passes on what a client says of its clock, or returns false for want of room.
	Report(*Report) bool
}

// Report is a wire.Report with its origin.
type Report struct {
	wire.Report
	Client  uint16
	Session uint64
}

// Epoch is a model, with what the engine and the ledger need to know of it.
type Epoch struct {
	Model     *core.Model
	Threshold float64
	Clients   [wire.MaxClient + 1]ClockStatus
	Notes     []byte
}

// ClockStatus says which login a clock in the model belongs to, and how far to trust it.
type ClockStatus struct {
	Session     uint64
	Uncertain   bool
	Uncertainty int64
	Stamps      ledger.Stamps
}

// Reference is the core's index for the sequencer's own clock. It takes part like a client,
// so that no event is released before it has happened.
const Reference = 0

const (
	// groupTarget is the size at which a group takes nothing more until it is committed.
	groupTarget = 128 << 10
	minRelease  = 256
	never       = math.MinInt64
)

// Engine sequences the events of all clients.
type Engine struct {
	config  Config
	network Network
	clocks  Clocks
	ledger  *ledger.Ledger
	core    *core.Sequencer
	epoch   *Epoch

	clients   [wire.MaxClient + 1]*client
	active    []*client // those with a session, or with one to clean up after
	attention []*client // those that cannot wait for the sweep
	waiting   []*client // those that asked for an Ack when done
	stash     stashPool

	group  ledger.Group
	rank   uint64
	ranked []core.Ranked

	hold      holdTimer
	asker     asker
	repairs   int64 // the time up to which the budget of repair Acks is spent
	sweep     sweeper
	flight    flightMeter
	awaiting  [wire.MaxClient + 1]bool // live before a restart, and not yet back
	awaited   int
	graceEnd  int64
	paused    bool
	draining  bool
	following bool
	term      uint64

	secret   *mac.Key
	signer   *mac.Signer
	ack      wire.Ack
	report   Report
	datagram []byte
	totals   Totals
}

// New returns an engine that goes on from what the ledger holds. The first epoch needs a
// clock for Reference alone.
func New(config Config, committed *ledger.Ledger, first *Epoch, network Network, clocks Clocks, now int64) (*Engine, error) {
	ordering, err := newCore(config, first.Model)
	if err != nil {
		return nil, err
	}
	release := max(config.MaxBatch, minRelease)
	e := &Engine{
		config: config, network: network, clocks: clocks, ledger: committed, core: ordering, epoch: first,
		active:    make([]*client, 0, wire.MaxClient),
		attention: make([]*client, 0, wire.MaxClient),
		waiting:   make([]*client, 0, wire.MaxClient),
		stash:     newStashPool(config.Stash),
		group:     NewGroup(config.MaxBatch),
		ranked:    make([]core.Ranked, 0, release),
		hold:      newHoldTimer(config.MaxHold, now),
		following: config.Replica != 0,
		asker:     asker{target: never},
		sweep:     sweeper{last: now, busyAt: now},
		flight:    flightMeter{allowed: config.Flight},
		secret:    mac.NewKey(config.Secret),
		signer:    mac.NewSigner(),
		datagram:  make([]byte, 0, wire.MaxDatagram),
	}
	if !e.following {
		e.begin(config.Session, func(notes []byte) []byte { return append(notes, first.Notes...) }, now)
	}
	return e, nil
}

func newCore(config Config, model *core.Model) (*core.Sequencer, error) {
	return core.New(core.Config{
		Clients: wire.MaxClient + 1, Queue: config.Buffer / wire.EventCharge, MaxBatch: config.MaxBatch, MaxSpan: config.MaxSpan,
	}, model)
}

// begin starts the output where the ledger ends, with the notes of the model in force.
func (e *Engine) begin(session mold.Session, appendModel func(notes []byte) []byte, now int64) {
	g := &e.group
	g.Serial, g.Session, g.First, e.rank = e.ledger.Groups+1, session, 1, 0
	if e.ledger.Session == session {
		g.First, e.rank = e.ledger.Next, e.ledger.Rank
	}
	g.Notes = appendModel(g.Notes)
	e.hold, e.graceEnd = newHoldTimer(e.config.MaxHold, now), now+e.config.Grace
	e.core.Join(Reference)
	e.awaitEarlierClients(now)
}

// NewGroup returns a group with room for the most that an engine puts into one.
func NewGroup(maxBatch int) ledger.Group {
	const perClient = ledger.MaxClockSize + (wire.MaxRejections+2)*ledger.RejectSize
	const notices = 4 * wire.MaxClient * feed.MembershipBlock
	release := max(maxBatch, minRelease) * (feed.EventOverhead + wire.MaxPayload)
	return ledger.Group{
		Notes:  make([]byte, 0, groupTarget+(wire.MaxClient+1)*perClient),
		Blocks: make([]byte, 0, groupTarget+release+notices),
	}
}

// SetEpoch puts a model in force. It returns false, and does nothing, while the output has
// messages: a group's batches are all decided under the model that its notes leave in force.
func (e *Engine) SetEpoch(epoch *Epoch) bool {
	if e.group.Count > 0 || !e.hasRoom() {
		return false
	}
	e.epoch = epoch
	e.core.SetModel(epoch.Model)
	if e.following {
		return true
	}
	e.group.Notes = append(e.group.Notes, epoch.Notes...)
	for _, c := range e.active {
		status := epoch.Clients[c.id]
		if status.Session == c.session && (!c.hasClock || c.uncertain != status.Uncertain) {
			e.attend(c)
		}
	}
	return true
}

// Advance does all that is due. It reports whether it has more to do at once.
func (e *Engine) Advance(now int64) (more bool) {
	if now >= e.hold.next {
		e.checkHold(now)
	}
	e.serveAttention(now)
	more = e.release(now) && !e.paused
	e.askBlockers(now)
	e.sweepClients(now)
	return more
}

// Deadline returns the time by which Advance should be called again if nothing arrives.
func (e *Engine) Deadline() int64 {
	deadline := e.hold.next
	if e.core.Pending() > 0 && e.hasRoom() {
		deadline = min(deadline, e.asker.next)
	}
	return deadline
}

// Output returns the group that is being filled.
func (e *Engine) Output() *ledger.Group { return &e.group }

// NextGroup starts a new group in the same memory, once the caller is done with Output.
func (e *Engine) NextGroup() {
	g := &e.group
	g.Serial++
	g.First, g.Count, g.Notes, g.Blocks = g.Next(), 0, g.Notes[:0], g.Blocks[:0]
}

// SetPaused tells the clients whether commits are failing.
func (e *Engine) SetPaused(paused bool) { e.paused = paused }

func (e *Engine) hasRoom() bool {
	return len(e.group.Blocks) < groupTarget && len(e.group.Notes) < groupTarget
}

// Drain stops taking events and releases those that wait, without further watermarks.
func (e *Engine) Drain() {
	e.draining = true
	e.core.Leave(Reference)
	for _, c := range e.active {
		e.core.Leave(int(c.id))
	}
}

// Drained reports whether each event taken is done.
func (e *Engine) Drained() bool {
	for _, c := range e.active {
		if e.ledger.Done[c.id] < c.received {
			return false
		}
	}
	return true
}

// End sends the last Acks, and notes in the output that the feed's session is over.
func (e *Engine) End() {
	for _, c := range e.active {
		if c.phase == open {
			e.sendAck(c, 0)
		}
	}
	e.group.Notes = ledger.AppendEnd(e.group.Notes)
}
