package sender

import (
	"math"
	"time"

	"example.com/tommy/internal/wire"
)

type phase uint8

const (
	idle phase = iota
	greeting
	loggingIn
	established
	loggingOut
)

const (
	loginRetry = int64(20 * time.Millisecond)
	// A sequencer ignores a Login whose Challenge has lapsed, so start over after this many.
	loginTries  = 25
	logoutTries = 5
)

// link is the handshake with a sequencer, and the session that comes of it.
type link struct {
	phase   phase
	nonce   uint64
	session uint64
	serial  uint64
	tries   int
	retryAt int64
}

func (l *link) enter(next phase) { l.phase, l.tries, l.retryAt = next, 0, math.MinInt64 }

// Logout ends the session; Err then turns to ErrLoggedOut within a few Ticks. Events that are
// not done may or may not be sequenced.
func (m *Machine) Logout() {
	switch {
	case m.err != nil || m.link.phase == loggingOut:
	case m.link.phase == established:
		m.link.enter(loggingOut)
	default:
		m.stop(ErrLoggedOut)
	}
}

func (m *Machine) tickLogin(now, stamp int64) (next int64) {
	l := &m.link
	if l.phase != idle && now < l.retryAt {
		return l.retryAt
	}
	if l.phase == idle || l.phase == loggingIn && l.tries == loginTries {
		m.dropSession()
		l.nonce = m.config.Random()
		l.enter(greeting)
	}
	switch l.phase {
	case greeting:
		m.send(wire.AppendHello(m.datagram, m.config.Client, l.nonce))
	case loggingIn:
		m.send(wire.AppendLogin(m.datagram, m.config.Client, l.session, wire.Login{
			Nonce: l.nonce, Instance: m.instance, Acked: m.done, Timestamp: stamp,
			ProbePort: m.config.ProbePort, Resume: m.stats.Logins > 0,
		}))
	case loggingOut:
		if l.tries == logoutTries {
			m.stop(ErrLoggedOut)
			return now
		}
		m.send(wire.AppendLogout(m.datagram, m.config.Client, l.session, m.done))
	}
	l.tries++
	l.retryAt = now + loginRetry
	return l.retryAt
}

func (m *Machine) onChallenge(nonce uint64, body []byte) bool {
	session, ok := wire.ParseChallenge(body)
	if !ok || m.link.phase != greeting || nonce != m.link.nonce {
		return false
	}
	m.link.session, m.link.serial = session, 0
	m.link.enter(loggingIn)
	if m.config.OnSession != nil {
		m.config.OnSession(session, true)
	}
	return true
}

// completeLogin takes up the numbering that the first Ack of a session gives.
func (m *Machine) completeLogin(ack *wire.Ack) bool {
	if m.stats.Logins == 0 {
		m.store = newStore(min(int(ack.Buffer), maxBuffer))
		m.done, m.last = ack.Done, ack.Done
		m.reportEarlierRejections(ack)
	}
	if ack.Received > m.last || ack.Received < m.done {
		m.stop(errNumbersTaken)
		return false
	}
	m.stats.Logins++
	m.stats.Retransmitted += max(m.sent, ack.Received) - ack.Received
	m.received, m.sent = ack.Received, ack.Received
	m.flow = flow{window: initialFlight}
	m.nextHeartbeat = math.MinInt64
	m.link.enter(established)
	return true
}

// reportEarlierRejections tells a restarted gateway what its last run had not yet been told.
func (m *Machine) reportEarlierRejections(ack *wire.Ack) {
	for _, run := range ack.Rejections[:ack.RejectionCount] {
		// No more than a buffer of events can have been outstanding.
		oldest := ack.Done - min(ack.Done, uint64(m.store.size/wire.EventCharge))
		for number := max(run.From, oldest+1); number <= min(run.To, ack.Done); number++ {
			m.reject(number, nil, run.Reason)
		}
	}
}

func (m *Machine) onClosed(session uint64, body []byte) bool {
	reason, ok := wire.ParseClosed(body)
	current := m.link.session
	if m.link.phase == greeting {
		current = m.link.nonce
	}
	switch {
	case !ok || m.link.phase == idle || session != current:
		return false
	case m.link.phase == loggingOut:
		m.stop(ErrLoggedOut)
	case reason == wire.ClosedUnknown:
		m.dropSession()
	default:
		m.stop(reason)
	}
	return true
}

func (m *Machine) dropSession() {
	if m.link.phase >= loggingIn && m.config.OnSession != nil {
		m.config.OnSession(m.link.session, false)
	}
	m.link.enter(idle)
	m.state = wire.Offline
}

func (m *Machine) stop(err error) {
	m.dropSession()
	m.err = err
}
