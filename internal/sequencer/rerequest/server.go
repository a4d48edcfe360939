package rerequest

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/protocol/dscp"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/route"
)

// Server is a Responder on a kernel socket, with a goroutine of its own.
type Server struct {
	responder *Responder
	conn      *net.UDPConn
	sizes     sizes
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
	err = dscp.Mark(conn, config.DSCP)
	if local := s.LocalAddr().Addr().Unmap(); err == nil && local.IsUnspecified() {
		err = learnAddressAsked(conn, local)
	}
	if err == nil {
		s.sizes.known = map[netip.Addr]int{}
		s.sizes.routes, err = route.Open()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("re-request server: %w", err), conn.Close())
	}
	go s.serve()
	return s, nil
}

func (s *Server) serve() {
	defer close(s.done)
	start := time.Now()
	request := make([]byte, mold.HeaderSize+1) // the extra byte reveals a longer datagram
	control, bound := make([]byte, unix.CmsgSpace(unix.SizeofInet6Pktinfo)), s.LocalAddr().Addr().Unmap()
	for {
		size, controlSize, _, source, err := s.conn.ReadMsgUDPAddrPort(request, control)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.responder.counters[receiveErrors].Add(1)
			continue
		}
		now := int64(time.Since(start))
		if reply := s.responder.Answer(now, source.Addr(), request[:size]); reply != nil {
			local := turnAround(control[:controlSize], bound)
			reply = shorten(reply, s.sizes.between(local, source.Addr().Unmap(), now))
			if _, _, err := s.conn.WriteMsgUDPAddrPort(reply, control[:controlSize], source); err != nil {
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
	s.sizes.routes.Close()
	return err
}
