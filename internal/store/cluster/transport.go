package cluster

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/store/replica"
)

const (
	protocolVersion = 1
	callTimeout     = 2 * time.Second
	// maxHandshakes bounds the connections that are not yet known to be a replica's.
	maxHandshakes = 64
	maxLine       = 64 << 10
)

// request opens each connection, as one line of JSON. A reply line follows.
type request struct {
	Version int    `json:"version"`
	Op      string `json:"op"`
	ID      string `json:"id,omitempty"`      // raft: whom the caller means
	Replica int    `json:"replica,omitempty"` // transfer, add, remove
	Address string `json:"address,omitempty"` // add
	Segment uint64 `json:"segment,omitempty"` // journal: the first one wanted
	Serial  uint64 `json:"serial,omitempty"`  // journal: the least that is of use
}

type reply struct {
	Error    string            `json:"error,omitempty"`
	Status   *Status           `json:"status,omitempty"`
	Segments []replica.Segment `json:"segments,omitempty"`
}

// stream is a connection whose opening lines have been read.
type stream struct {
	net.Conn
	reader *bufio.Reader
	under  *corked
}

// corked lies under TLS, which would make a system call for each record of 16 KB.
type corked struct {
	net.Conn
	mu      sync.Mutex // TLS may also write while it reads or closes
	holding bool
	held    []byte
}

func (c *corked) Write(records []byte) (int, error) {
	c.mu.Lock()
	if !c.holding {
		c.mu.Unlock()
		return c.Conn.Write(records)
	}
	defer c.mu.Unlock()
	c.held = append(c.held, records...)
	return len(records), nil
}

func (c *corked) hold(holding bool) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.held
	c.holding, c.held = holding, held[:0]
	return held
}

func newStream(conn net.Conn, secure func(net.Conn, *tls.Config) *tls.Conn, settings *tls.Config) stream {
	under := &corked{Conn: conn}
	secured := secure(under, settings)
	return stream{secured, bufio.NewReaderSize(secured, maxLine), under}
}

// Write sends all the records of a large write in one system call.
func (s stream) Write(data []byte) (int, error) {
	if len(data) < maxLine {
		return s.Conn.Write(data) // a handshake, too, must not be held
	}
	s.under.hold(true)
	written, err := s.Conn.Write(data)
	_, flushErr := s.under.Conn.Write(s.under.hold(false))
	return written, errors.Join(err, flushErr)
}

func (s stream) Read(into []byte) (int, error) { return s.reader.Read(into) }

func (s stream) readLine(into any) error {
	line, err := s.reader.ReadSlice('\n')
	if err != nil {
		return err
	}
	return json.Unmarshal(line, into)
}

// call makes a request of a replica. The stream stays open for what follows the reply.
func call(settings *tls.Config, replica int, address string, asked request, timeout time.Duration) (s stream, answer reply, err error) {
	settings = settings.Clone()
	settings.ServerName = certs.Name(replica)
	conn, err := net.DialTimeout("tcp", address, min(timeout, callTimeout))
	if err != nil {
		return s, answer, err
	}
	s, asked.Version = newStream(conn, tls.Client, settings), protocolVersion
	if err = errors.Join(conn.SetDeadline(time.Now().Add(timeout)), json.NewEncoder(s).Encode(asked)); err == nil {
		err = s.readLine(&answer)
	}
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	if err == nil {
		err = conn.SetDeadline(time.Time{})
	}
	if err != nil {
		_ = conn.Close()
	}
	return s, answer, err
}

func (n *Node) accept() {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	for slots := make(chan struct{}, maxHandshakes); ; {
		conn, err := n.listener.Accept()
		if err != nil {
			if n.sleep(10*time.Millisecond) != nil {
				return
			}
			continue
		}
		slots <- struct{}{}
		handlers.Go(func() {
			defer func() { <-slots }()
			secured := newStream(conn, tls.Server, n.config.TLS)
			if kept := n.serve(secured); !kept {
				_ = secured.Close()
			}
		})
	}
}

// serve answers one request, and reports whether Raft has taken the connection over.
func (n *Node) serve(s stream) (kept bool) {
	var asked request
	if err := errors.Join(s.SetDeadline(time.Now().Add(callTimeout)), s.readLine(&asked)); err != nil {
		if !errors.Is(err, io.EOF) {
			n.config.Log.Warn("refused a connection to the cluster port", "from", s.RemoteAddr().String(), "error", err)
		}
		return false
	}
	answer, err := n.answer(asked)
	if err != nil {
		answer.Error = err.Error()
	}
	if errors.Join(err, s.SetDeadline(time.Now().Add(callTimeout)), json.NewEncoder(s).Encode(answer)) != nil {
		return false
	}
	switch asked.Op {
	case "journal":
		_ = n.Send(transfer{s, n}, answer.Segments) // the receiver sees it stop short
	case "raft":
		_ = s.SetDeadline(time.Time{}) // a dead connection fails in Raft's hands
		select {
		case n.inbound <- s:
			return true
		case <-n.stopping:
		case <-time.After(callTimeout):
		}
	}
	return false
}

func (n *Node) answer(asked request) (answer reply, err error) {
	switch {
	case asked.Version != protocolVersion:
		err = fmt.Errorf("replica %d speaks version %d of the cluster protocol, not %d", n.config.Replica, protocolVersion, asked.Version)
	case asked.Op == "status":
		answer.Status = new(n.Status())
	case asked.Op == "journal":
		answer.Segments, err = n.Offer(asked.Segment, asked.Serial)
	case asked.Op == "raft" && asked.ID != string(n.id):
		err = fmt.Errorf("this is %s, not %s", n.id, asked.ID)
	case asked.Op == "raft" && n.guard.stalled.Load():
		err = errStalled
	case asked.Op != "raft":
		err = n.administer(asked)
	}
	return answer, err
}

// streams is the Raft library's view of the connections.
type streams struct{ *Node }

func (s streams) Accept() (net.Conn, error) {
	select {
	case conn := <-s.inbound:
		return mutable{conn, s.guard}, nil
	case <-s.stopping:
		return nil, net.ErrClosed
	}
}

func (streams) Close() error { return nil }

func (s streams) Addr() net.Addr {
	return &net.UnixAddr{Name: string(joinAddress(s.id, s.config.Peers[s.config.Replica].String()))} // only its text counts
}

// Dial keeps trying while this replica leads. After many failures the library would pause for up
// to ten seconds, and a replica that came back could not help to commit meanwhile.
func (s streams) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	id, hostPort := splitAddress(address)
	for giveUp := time.Now().Add(10 * time.Minute); ; {
		err := errStalled
		if !s.guard.stalled.Load() {
			var conn stream
			if conn, _, err = call(s.config.TLS, replicaOf(id), hostPort, request{Op: "raft", ID: string(id)}, timeout/2); err == nil {
				return mutable{conn, s.guard}, nil
			}
		}
		if !s.leads(id) || time.Now().After(giveUp) || s.sleep(50*time.Millisecond) != nil {
			return nil, err
		}
	}
}
