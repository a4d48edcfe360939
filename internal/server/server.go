// Package server assembles the sequencer. In the order that an event travels: intake.go takes
// it from the network, loop.go has the engine order it, and package outlet sends it on the feed.
// clocks.go keeps the model current, off that path.
package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/commit"
	"example.com/tommy/internal/sequencer/egress"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/sequencer/rerequest"
	"example.com/tommy/internal/store/ledger"
)

const stashSize = 4096

// Server is a sequencer with its sockets open.
type Server struct {
	config  *config.Config
	log     *slog.Logger
	session mold.Session
	closers []func() error

	watcher  watcher
	operator operator
	roster   atomic.Pointer[[]config.Member]
	keys     atomic.Pointer[engine.Keyring]

	journal   storage  // nil without one
	replica   *replica // nil for a single server
	port      *dataplane.Port
	intake    *intake
	outlet    *egress.Writer
	clocks    *clocks
	rerequest *rerequest.Server
	web       *web
	waiter    *dataplane.Waiter

	// The ordering thread's own.
	engine  *engine.Engine
	ledger  *ledger.Ledger
	commits commit.Committer

	stats    *latest[snapshot]
	stopping atomic.Bool
}

// Info says where a server can be reached.
type Info struct {
	Listen    string `json:"listen"`
	Probe     string `json:"probe"`
	Rerequest string `json:"rerequest"`
	HTTP      string `json:"http"`
	Datapath  string `json:"datapath"`
	Mode      string `json:"mode"`
	Session   string `json:"session"`
}

// Open opens every socket, in the calling goroutine. Run must follow, and closes them.
func Open(settings *config.Config, log *slog.Logger) (*Server, error) {
	s := &Server{config: settings, log: log, ledger: new(ledger.Ledger), stats: newLatest[snapshot]()}
	for _, step := range []func() error{s.loadRoster, s.openJournal, s.openPort, s.openFeed, s.openClocks, s.startEngine, s.openWeb, s.openControl} {
		if err := step(); err != nil {
			return nil, errors.Join(err, s.close())
		}
	}
	return s, nil
}

// Info returns the addresses and the mode that Open chose.
func (s *Server) Info() Info {
	return Info{
		Listen: s.port.LocalAddr().String(), Probe: s.clocks.prober.LocalAddr().String(),
		Rerequest: s.rerequest.LocalAddr().String(), HTTP: s.web.listener.Addr().String(),
		Datapath: s.config.Datapath, Mode: s.port.Mode(), Session: s.session.String(),
	}
}

// Run serves until ctx ends. It then drains, ends the feed and detaches; a replica hands over
// instead, and the feed goes on. It calls ready once the threads are where they were asked to be.
func (s *Server) Run(ctx context.Context, ready func()) error {
	helpers, stopHelpers := context.WithCancel(context.WithoutCancel(ctx))
	group, helpers := errgroup.WithContext(helpers)
	stop := func() {
		s.stopping.Store(true)
		_, _ = daemon.SdNotify(false, daemon.SdNotifyStopping)
		s.waiter.Wake()
	}
	if s.replica == nil {
		defer context.AfterFunc(ctx, stop)()
	} else {
		replicating, stopReplicating := context.WithCancel(ctx)
		defer stopReplicating()
		defer context.AfterFunc(helpers, stopReplicating)()
		group.Go(func() error {
			defer stop()
			return s.replica.Run(replicating, s.waiter.Wake)
		})
	}
	defer context.AfterFunc(helpers, stop)()

	s.intake.start(helpers, group)
	group.Go(func() error { return s.clocks.run(helpers, s.waiter) })
	group.Go(func() error { return s.outlet.KeepResolved(helpers, s.log) })
	group.Go(func() error { return s.keepHouse(helpers) })
	group.Go(func() error { return s.serveControl(helpers) })
	group.Go(func() error {
		defer stopHelpers()
		return s.order(func() {
			// These need a first snapshot to go on.
			group.Go(func() error { return s.watch(helpers) })
			group.Go(func() error { return s.web.run(helpers) })
			_, _ = daemon.SdNotify(false, daemon.SdNotifyReady) // does nothing outside systemd
			ready()
		})
	})
	return errors.Join(group.Wait(), s.close())
}

func (s *Server) close() (err error) {
	for i := len(s.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, s.closers[i]())
	}
	return err
}

func (s *Server) openPort() (err error) {
	c := s.config
	settings := dataplane.Config{
		Listen: c.Listen, Interface: c.Interface, XDP: c.Datapath == "af_xdp",
		BusyPoll: c.XDP.BusyPoll, Frames: c.XDP.Frames, TTL: c.Feed.TTL, Offload: c.Feed.Offload,
	}
	if c.XDP.Mode != "auto" {
		settings.Mode = c.XDP.Mode
	}
	settings.Clients = idsOf(*s.roster.Load())
	if s.port, err = dataplane.Open(settings); err != nil {
		return err
	}
	s.closers = append(s.closers, s.port.Close)
	if s.intake, err = newIntake(s.port.Queues(), &s.keys, c.Threads); err != nil {
		return err
	}
	s.waiter = s.intake.waiter
	s.closers = append(s.closers, s.intake.close)
	return nil
}

func (s *Server) openFeed() (err error) {
	next := uint64(1)
	if s.session == s.ledger.Session {
		next = max(s.ledger.Next, 1)
	}
	s.commits.History = feed.NewHistory(s.config.Rerequest.Memory, next)
	if s.outlet, err = egress.New(s.port, s.config.Feed.Destinations, s.session, next); err != nil {
		return err
	}
	if s.config.Feed.Offload {
		s.outlet.SendInTrains()
	}
	if s.replica != nil {
		s.outlet.Resume(mold.Session{}, 0) // only a leader speaks on the feed
	}
	settings := s.config.Rerequest
	s.rerequest, err = rerequest.Listen(rerequest.Config{
		Listen: settings.Listen, Session: s.session, History: s.commits.History, Archive: s.newArchive(s.session),
		Allow: settings.Allow, Rate: settings.Rate,
	})
	if err != nil {
		return s.config.Problem("rerequest.listen", "%w", err)
	}
	s.closers = append(s.closers, s.rerequest.Close)
	return nil
}

func (s *Server) openClocks() (err error) {
	if s.clocks, err = newClocks(s.config, &s.roster); err != nil {
		return err
	}
	s.closers = append(s.closers, s.clocks.prober.Close)
	return nil
}

// receiveRoom returns how many datagrams one receive queue holds. Most is offered for events,
// which leaves room for heartbeats.
func (s *Server) receiveRoom() int {
	const charge = 2304 // what the kernel counts for a full datagram
	bytes, err := unix.GetsockoptInt(s.port.Queues()[0].FD(), unix.SOL_SOCKET, unix.SO_RCVBUF)
	if s.config.Datapath == "af_xdp" || err != nil {
		return s.config.XDP.Frames
	}
	return bytes / charge
}

func (s *Server) startEngine() (err error) {
	o := s.config.Ordering
	s.engine, err = engine.New(engine.Config{
		Session: s.session, Replica: s.config.Cluster.Replica, Secret: []byte(rand.Text()), Buffer: s.config.Limits.Buffer, Stash: stashSize, Flight: s.receiveRoom() * 3 / 4,
		MaxBatch: o.MaxBatch, MaxSpan: int64(o.MaxSpan), Heartbeat: int64(o.Heartbeat), MaxHold: int64(o.MaxHold),
		MaxFuture: int64(o.MaxFuture), Grace: int64(o.RestartGrace), RejectLate: o.Late == "reject",
	}, s.ledger, s.clocks.first, s.outlet, s.clocks, clock.Now())
	if err != nil {
		return fmt.Errorf("cannot start ordering: %w", err)
	}
	s.commits.Engine, s.commits.Publish = s.engine, s.outlet.Publish
	s.admit(*s.roster.Load())
	return nil
}
