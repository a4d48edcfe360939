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

	"example.com/tommy/internal/certs"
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
	Error    string        `json:"error,omitempty"`
	Status   *Status       `json:"status,omitempty"`
	Segments []segmentSize `json:"segments,omitempty"`
}

// stream is a connection whose opening lines have been read.
type stream struct {
	net.Conn
	reader *bufio.Reader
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
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: min(timeout, callTimeout)}, "tcp", address, settings)
	if err != nil {
		return s, answer, err
	}
	s, asked.Version = stream{conn, bufio.NewReaderSize(conn, maxLine)}, protocolVersion
	if err = errors.Join(conn.SetDeadline(time.Now().Add(timeout)), json.NewEncoder(conn).Encode(asked)); err == nil {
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
			if !n.pause(10 * time.Millisecond) {
				return
			}
			continue
		}
		slots <- struct{}{}
		handlers.Go(func() {
			defer func() { <-slots }()
			secured := tls.Server(conn, n.config.TLS)
			if kept := n.serve(stream{secured, bufio.NewReaderSize(secured, maxLine)}); !kept {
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
		n.machine.send(s, answer.Segments)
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
		answer.Segments, err = n.machine.offer(asked.Segment, asked.Serial)
	case asked.Op == "raft" && asked.ID != string(n.id):
		err = fmt.Errorf("this is %s, not %s", n.id, asked.ID)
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
		return conn, nil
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
		conn, _, err := call(s.config.TLS, replicaOf(id), hostPort, request{Op: "raft", ID: string(id)}, timeout/2)
		if err == nil {
			return conn, nil
		}
		if !s.leads(id) || time.Now().After(giveUp) || !s.pause(50*time.Millisecond) {
			return nil, err
		}
	}
}
