package tcpfeed

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/protocol/soup"
)

const (
	maxRequest = 1024 // the largest packet taken from a reader
	// A fixed size bounds the kernel's memory too, and shows a reader's progress in small steps.
	sendBuffer = 1 << 20
)

// connection is one reader. One goroutine writes to it, and after the login another listens.
type connection struct {
	cursor
	limits   limits
	conn     *net.TCPConn
	peer     netip.AddrPort
	username string
	accepted atomic.Bool // username and session are final

	out   []byte
	wrote time.Time
	timer *time.Timer
	wake  chan struct{}

	parted  chan struct{} // closed once the reader has said or done its last
	parting *ending       // what that was
}

func newConnection(s *Server, conn *net.TCPConn) *connection {
	peer := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	return &connection{
		cursor: cursor{server: s}, limits: s.config.limits, conn: conn, peer: netip.AddrPortFrom(peer.Addr().Unmap(), peer.Port()),
		timer: time.NewTimer(0), wake: make(chan struct{}, 1), parted: make(chan struct{}),
	}
}

func (c *connection) serve() {
	defer c.server.release(c)
	defer c.conn.Close()
	_ = c.conn.SetWriteBuffer(sendBuffer) // the system's own limit will do
	in := soup.NewReader(c.conn, maxRequest)
	end := c.logIn(in)
	go c.listen(in, end == nil)
	if end == nil {
		end = c.stream()
	}
	c.closeArchive()
	c.report(end)
	c.hangUp(end)
}

// logIn reads the request and gives the reader a place. Only stream can tell whether to accept it.
func (c *connection) logIn(in *soup.Reader) *ending {
	_ = c.conn.SetReadDeadline(time.Now().Add(c.limits.login)) // a closed socket fails the read too
	kind, payload, err := in.Next()
	for err == nil && (kind == soup.Debug || kind == soup.ClientHeartbeat) {
		kind, payload, err = in.Next()
	}
	if err != nil {
		return readFailure(err, c.limits.login)
	}
	if kind != soup.LoginRequest {
		return &ending{soup.CauseMalformed, "the first packet must be a login request"}
	}
	login, err := soup.ParseLogin(payload)
	if err != nil {
		return &ending{soup.CauseMalformed, err.Error()}
	}
	var denial string
	if c.username, denial = c.server.config.authorize(c.peer.Addr(), login); denial != "" {
		return &ending{soup.CauseDenied, denial}
	}
	c.session = login.Session
	c.next.Store(login.Next)
	if !c.server.seat(c) {
		return &ending{soup.CauseBusy, fmt.Sprintf("all %d places of soup.max_readers are taken", c.server.config.MaxReaders)}
	}
	return nil
}

// listen takes a reader's heartbeats until it leaves.
func (c *connection) listen(in *soup.Reader, loggedIn bool) {
	for loggedIn && c.parting == nil {
		_ = c.conn.SetReadDeadline(time.Now().Add(c.limits.silence))
		switch kind, _, err := in.Next(); {
		case err != nil:
			c.parting = readFailure(err, c.limits.silence)
		case kind == soup.LogoutRequest:
			c.parting = &ending{outcome: left}
		case kind != soup.ClientHeartbeat && kind != soup.Debug:
			c.parting = &ending{soup.CauseMalformed, "the feed takes only heartbeats and a logout; send events with a sender"}
		}
	}
	if !loggedIn {
		_ = c.conn.SetReadDeadline(time.Now().Add(c.limits.farewell))
		_, _ = io.CopyN(io.Discard, c.conn, maxRequest) // until it closes
	}
	close(c.parted)
}

func readFailure(err error, limit time.Duration) *ending {
	switch {
	case errors.Is(err, soup.ErrMalformed):
		return &ending{soup.CauseMalformed, err.Error()}
	case errors.Is(err, os.ErrDeadlineExceeded):
		return &ending{silent, fmt.Sprintf("it sent no packet for %v", limit)}
	}
	return &ending{outcome: left}
}

// stream sends messages and heartbeats until there is a reason to stop.
func (c *connection) stream() *ending {
	var stuck time.Time // since when a passing trouble has lasted
	for {
		select {
		case <-c.parted:
			return c.parting
		default:
		}
		count, end := c.fetchOrAskForBell()
		if c.server.stopping.Load() && (count == 0 && end == nil || c.server.head.load().ended != c.session) && (end == nil || end.passing()) {
			return &ending{soup.CauseUnavailable, "this server is stopping"}
		}
		if end != nil && end.passing() {
			if stuck.IsZero() {
				stuck = time.Now()
			}
			if time.Since(stuck) >= c.limits.lag {
				return end
			}
			c.sleepUntil(stuck.Add(c.limits.lag))
			continue
		}
		if stuck = (time.Time{}); end != nil && end.outcome != ended {
			return end
		}
		if failure := c.send(count); failure != nil {
			return failure
		}
		if end != nil {
			return end
		}
		if count == 0 {
			c.sleepUntil(c.wrote.Add(c.limits.heartbeat))
		}
	}
}

// fetchOrAskForBell makes sure that, if it finds nothing, whatever comes next wakes the reader.
func (c *connection) fetchOrAskForBell() (int, *ending) {
	count, end := c.fetch()
	if count > 0 || end != nil && !end.passing() {
		return count, end
	}
	c.server.bell.wanted.Store(true)
	count, end = c.fetch()
	if why := *c.server.stalled.Load(); count == 0 && end == nil && why != "" {
		end = &ending{soup.CauseUnavailable, why}
	}
	return count, end
}

func (c *connection) sleepUntil(deadline time.Time) {
	c.timer.Reset(time.Until(deadline))
	select {
	case <-c.wake:
	case <-c.timer.C:
	case <-c.parted:
	}
}

// send writes what is due: the login's acceptance, and then the messages just fetched or a heartbeat.
func (c *connection) send(count int) *ending {
	if !c.accepted.Load() {
		// Wireshark loses its place in a stream if this shares a segment with part of a message.
		c.out = soup.AppendAccepted(c.out[:0], c.session, c.next.Load())
		if failure := c.write(c.limits.write); failure != nil {
			return failure
		}
		c.accepted.Store(true)
		c.server.config.Log.Info("a SoupBinTCP reader logged in", "address", c.peer.String(), "username", c.username, "session", c.session.String(), "from", c.next.Load())
	}
	switch {
	case count > 0:
		c.out = soup.AppendMessages(c.out[:0], c.blocks)
	case time.Since(c.wrote) >= c.limits.heartbeat:
		c.out = soup.Append(c.out[:0], soup.ServerHeartbeat, nil)
	default:
		return nil
	}
	if failure := c.write(c.limits.write); failure != nil {
		return failure
	}
	c.next.Add(uint64(count))
	c.server.sent.Add(uint64(count))
	return nil
}

func (c *connection) write(limit time.Duration) *ending {
	c.wrote = time.Now()
	_ = c.conn.SetWriteDeadline(c.wrote.Add(limit)) // a closed socket fails the write too
	switch _, err := c.conn.Write(c.out); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return &ending{slow, fmt.Sprintf("it did not take %d bytes in %v", len(c.out), limit)}
	case errors.Is(err, net.ErrClosed):
		return &ending{slow, "it had not finished when the server stopped"}
	case err != nil:
		return &ending{outcome: left}
	}
	return nil
}

func (c *connection) report(end *ending) {
	c.server.count(end.outcome)
	log := c.server.config.Log.With("address", c.peer.String(), "username", c.username, "outcome", end.outcome)
	switch accepted := c.accepted.Load(); {
	case end.detail != "" && accepted:
		log.Warn("dropped a SoupBinTCP reader", "because", end.detail, "next_message", c.next.Load())
	case end.detail != "":
		log.Warn("refused a SoupBinTCP login", "because", end.detail)
	case accepted:
		log.Info("a SoupBinTCP reader is done", "next_message", c.next.Load())
	}
}

// hangUp says the last word. Then it lets the reader close first: a heartbeat that met a closed
// socket would draw a reset, and that would discard all that is still on its way.
func (c *connection) hangUp(end *ending) {
	patience := c.limits.farewell
	switch end.outcome {
	case slow, silent:
		_ = c.conn.SetLinger(0) // or the kernel would go on holding what it does not take
		return
	case left:
		return
	case ended:
		c.out, patience = soup.Append(c.out[:0], soup.EndOfSession, nil), c.limits.write
	case archiveError: // its detail names this host's files
		c.out = soup.AppendCause(c.out[:0], soup.CauseUnavailable, "this server cannot read its journal; try another")
	default:
		c.out = soup.AppendCause(c.out[:0], end.outcome, end.detail)
	}
	if code := byte(soup.SessionNotAvailable); !c.accepted.Load() {
		if end.outcome == soup.CauseDenied || end.outcome == soup.CauseMalformed {
			code = soup.NotAuthorized
		}
		c.out = soup.Append(c.out, soup.LoginRejected, []byte{code})
	}
	if c.write(patience) == nil && c.conn.CloseWrite() == nil {
		c.timer.Reset(patience)
		select {
		case <-c.parted:
		case <-c.timer.C:
		}
	}
}
