package server

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"example.com/tommy/internal/metrics"
)

// web serves the read-only HTTP routes.
type web struct {
	listener net.Listener
	server   *http.Server
}

func (s *Server) openWeb() error {
	listener, err := net.Listen("tcp", s.config.HTTP.String())
	if err != nil {
		return s.config.Problem("http", "%w; stop what holds the address, or choose another", err)
	}
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", metrics.Handler(s.observe))
	s.web = &web{listener: listener, server: &http.Server{
		Handler: routes, ReadTimeout: 5 * time.Second, WriteTimeout: 10 * time.Second,
		IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
	}}
	s.closers = append(s.closers, func() error {
		_ = listener.Close() // already closed if it was served
		return nil
	})
	return nil
}

func (w *web) run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = w.server.Close() })()
	if err := w.server.Serve(w.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
