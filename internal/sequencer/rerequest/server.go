package rerequest

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

// Server is a Responder on a kernel socket, with a goroutine of its own.
type Server struct {
	responder *Responder
	conn      *net.UDPConn
	done      chan struct{}
}

// Listen opens the socket, in the calling goroutine, and starts to answer.
func Listen(config Config) (*Server, error) {
	responder, err := NewResponder(config)
	if err != nil {
		return nil, err
	}
	address := cmp.Or(config.Listen, netip.MustParseAddrPort("127.0.0.1:7402"))
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	if err != nil {
		return nil, fmt.Errorf("re-request server: %w; choose a free port on an address of this host", err)
	}
	// One lost packet makes every subscriber ask at once. A smaller buffer only costs retries.
	_ = conn.SetReadBuffer(4 << 20)
	s := &Server{responder: responder, conn: conn, done: make(chan struct{})}
	go s.serve()
	return s, nil
}

func (s *Server) serve() {
	defer close(s.done)
	start := time.Now()
	request := make([]byte, mold.HeaderSize+1) // the extra byte reveals a longer datagram
	for {
		size, source, err := s.conn.ReadFromUDPAddrPort(request)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.responder.counters[receiveErrors].Add(1)
			continue
		}
		if reply := s.responder.Answer(int64(time.Since(start)), source.Addr(), request[:size]); reply != nil {
			if _, err := s.conn.WriteToUDPAddrPort(reply, source); err != nil {
				s.responder.counters[sendErrors].Add(1)
			}
		}
	}
}

// Counters returns the requests so far by outcome.
func (s *Server) Counters() map[string]uint64 { return s.responder.Counters() }

// Asked returns how many requests have come from subscribers that may ask.
func (s *Server) Asked() uint64 { return s.responder.asked.Load() }

// LocalAddr returns the address that the server listens on.
func (s *Server) LocalAddr() netip.AddrPort { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// Switch is Responder.Switch.
func (s *Server) Switch(session mold.Session, archive Archive) { s.responder.Switch(session, archive) }

// Close stops the server. Once it returns, the History and the Archive are no longer read.
func (s *Server) Close() error {
	err := s.conn.Close()
	<-s.done
	s.responder.closeArchive()
	return err
}
