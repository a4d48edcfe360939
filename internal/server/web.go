package server

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"example.com/tommy/internal/server/monitor"
)

const maxConnections = 128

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
	routes.Handle("GET /metrics", monitor.Metrics(s.observe))
	routes.Handle("GET /", monitor.Page())
	routes.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_ = json.NewEncoder(w).Encode(s.status()) // the caller has gone
	})
	routes.HandleFunc("GET /healthz", s.probe(func(shown *snapshot) string {
		if healthy(shown) {
			return ""
		}
		return s.problem(shown)
	}, func() string { return "" }))
	routes.HandleFunc("GET /readyz", s.probe(s.problem, func() string { return monitor.TroubleLines(s.troubles()) }))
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

// probe answers 200 with any warnings, or 503 with the problem.
func (s *Server) probe(problem func(*snapshot) string, warnings func() string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		shown := new(snapshot)
		s.stats.Load(shown)
		if why := problem(shown); why != "" {
			http.Error(w, why, http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n"+warnings()) // the caller has gone
	}
}

func (w *web) run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = w.server.Close() })()
	if err := w.server.Serve(netutil.LimitListener(w.listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
