package engine

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

// sessionTimeout is the silence after which a session is forgotten and its probes stop.
const sessionTimeout = int64(10 * time.Second)

// offer derives the session for a Hello, so that a Hello, replayed or not, changes nothing.
// The count of logins makes each offer good for one Login.
func (e *Engine) offer(c *client, nonce uint64, from netip.AddrPort) uint64 {
	address := from.Addr().As16()
	input := binary.BigEndian.AppendUint16(e.datagram, c.id)
	input = binary.BigEndian.AppendUint64(input, nonce)
	input = binary.BigEndian.AppendUint64(input, c.logins)
	input = binary.BigEndian.AppendUint16(append(input, address[:]...), from.Port())
	return binary.BigEndian.Uint64(e.signer.Seal(e.secret, input)[len(input):])&^0xff | 0x80 | uint64(e.config.Replica)
}

// offeredElsewhere reports whether a session is another replica's. Calling it unknown would
// give anyone who redirects a datagram the means to end it.
func (e *Engine) offeredElsewhere(session uint64) bool {
	replica := int(session & 0x7f)
	return replica != 0 && e.config.Replica != 0 && replica != e.config.Replica
}

func (e *Engine) onHello(c *client, nonce uint64, body []byte, in *Datagram) {
	if len(body) < wire.HelloSize {
		e.totals.Drops[DropMalformed]++
		return
	}
	session := e.offer(c, nonce, in.From.AddrPort)
	e.send(in.From, in.Key, wire.AppendChallenge(e.datagram, c.id, nonce, session))
}

func (e *Engine) onLogin(c *client, session uint64, body []byte, in *Datagram) {
	login, ok := wire.ParseLogin(body)
	switch {
	case !ok || !plausible(login.Timestamp):
		e.totals.Drops[DropMalformed]++
	case c.phase != closed && session == c.session:
		e.totals.Drops[DropDuplicate]++
		c.ackSoon = true
	case e.draining:
		e.totals.Drops[DropNotReady]++
	case session != e.offer(c, login.Nonce, in.From.AddrPort):
		e.totals.Drops[DropStaleSession]++
	case !e.following && login.Resume && c.instance != 0 && c.instance != login.Instance:
		e.totals.Drops[DropStaleSession]++
		e.refuse(c, session, wire.ClosedReplaced, in)
	default:
		e.beginSession(c, session, login, in)
	}
}

func (e *Engine) beginSession(c *client, session uint64, login wire.Login, in *Datagram) {
	e.closeSession(c)
	c.logins++
	c.phase, c.session, c.instance, c.login = handover, session, login.Instance, login
	c.addr, c.key, c.heardAt = in.From, in.Key, in.Arrival
	if e.following {
		c.phase, c.state, c.ackNow = standby, wire.Standby, true
	}
	c.told = told{}
	c.source, c.reports = c.policy.Source, 0
	c.guess = in.Arrival - login.Timestamp
	if !c.isActive {
		c.isActive = true
		e.active = append(e.active, c)
	}
}

// closeSession stops taking a client's datagrams. Its queued events are still released.
func (e *Engine) closeSession(c *client) {
	c.phase, c.state, c.session, c.hasClock = closed, wire.Offline, 0, false
	c.early, c.announced, c.ackAtDone = wire.Heartbeat{}, 0, 0
	c.leaving = feed.ReasonLogin
	e.stash.clear(&c.stashed)
	e.attend(c)
}

func (e *Engine) onLogout(c *client, body []byte, in *Datagram) {
	acked, ok := wire.ParseLogout(body)
	if !ok {
		e.totals.Drops[DropMalformed]++
		return
	}
	e.confirm(c, acked)
	e.refuse(c, c.session, wire.ClosedUnknown, in)
	e.closeSession(c)
	c.leaving = feed.ReasonLogout
}

func (e *Engine) refuse(c *client, session uint64, reason wire.CloseReason, in *Datagram) {
	e.send(in.From, in.Key, wire.AppendClosed(e.datagram, c.id, session, reason))
}

// advanceLogin takes a client that is not open one step on. The output has room.
func (e *Engine) advanceLogin(c *client, now int64) {
	if c.member {
		e.setMember(c, feed.Left, c.leaving, now)
	}
	if c.released < c.received {
		return
	}
	switch c.phase {
	case closed, standby:
		e.track(c)
	case handover:
		e.noteLogin(c)
	case committing:
		if e.ledger.Groups >= c.loginGroup {
			e.openSession(c, now)
		}
	}
}

// track tells Clocks of a client's session, or that it has none. It reports whether they know.
func (e *Engine) track(c *client) bool {
	peer := Peer{
		Client: c.id, Session: c.session, Instance: c.login.Instance, Key: c.key, Offset: c.guess, Source: c.source,
		Probe: netip.AddrPortFrom(c.addr.Addr(), c.login.ProbePort),
	}
	if c.trackedAs != c.session && e.clocks.Track(peer) {
		c.trackedAs = c.session
	}
	return c.trackedAs == c.session
}

func (e *Engine) noteLogin(c *client) {
	if !e.track(c) {
		return
	}
	if c.login.Resume {
		// A sequencer that lost its memory takes the client's word for what was done.
		c.received = max(c.received, c.login.Acked)
		c.released = c.received
		e.confirm(c, c.login.Acked)
	}
	e.group.Notes = ledger.AppendLogin(e.group.Notes, c.id, c.instance, c.received)
	c.phase, c.loginGroup = committing, e.group.Serial
	e.await(c, c.received)
}

func (e *Engine) openSession(c *client, now int64) {
	e.core.Reset(int(c.id))
	c.phase, c.state, c.watermark = open, wire.Warming, never
	c.limit, c.allowedAt, c.movedAt = math.MaxUint64, now, e.hold.ticks
	c.ackNow = true
	c.counts.Logins++
}

// plausible keeps sums and differences of times from overflowing. It spans the years 1939 to 2093.
func plausible(timestamp int64) bool { return timestamp > -1e18 && timestamp < 3.9e18 }
