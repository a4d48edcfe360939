package rig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/store/journal"
)

const settingsFile = "tommy.toml"

// Info is what a server prints when it is ready.
type Info struct {
	Listen, Probe, Rerequest, HTTP netip.AddrPort
	Datapath, Mode, Session        string
}

// Server is one 'tommy serve' through all its restarts, which keep its journal and its ports.
// Its fields may be changed before each start.
type Server struct {
	*Process // the latest; nil before the first start
	Info

	Number  int // from 1
	Host    *netlab.Host
	Program string
	Journal journal.Dir
	Members int            // it is a replica, and knows so many of the rig's first servers; 0 for a single server
	Peer    netip.AddrPort // where other replicas reach it
	Flags   []string       // follow the rig's own, and so win over them
	Command []string       // if set, the arguments of something else to run, which prints an Info too

	rig *Rig
}

func newServer(r *Rig, number int, host *netlab.Host) *Server {
	free := netip.AddrPortFrom(host.IPv4, 0)
	return &Server{
		Info: Info{Listen: free, Probe: free, Rerequest: free}, Number: number, Host: host, Program: r.Program,
		Journal: journal.Dir(r.Path(fmt.Sprint("journal", number))), rig: r,
	}
}

func (r *Rig) keyFlags() []string {
	if r.Clients == 0 {
		return nil
	}
	return []string{"--keys", r.Keys}
}

// ClusterFlags returns the flags that make 'tommy serve' or 'tommy cluster' act as this replica.
func (s *Server) ClusterFlags() []string {
	flags := []string{"--keys", s.rig.Keys, "--replica", fmt.Sprint(s.Number)}
	for _, peer := range s.rig.Servers[:s.Members] {
		flags = append(flags, "--peer", fmt.Sprintf("%d=%s", peer.Number, peer.Peer))
	}
	return flags
}

func (s *Server) arguments() []string {
	if s.Command != nil {
		return s.Command
	}
	r := s.rig
	args := append([]string{
		"serve", "--config", r.Path(settingsFile), "--datapath", r.Datapath, "--interface", s.Host.Interface, "--journal", string(s.Journal),
		"--listen", s.Listen.String(), "--probe-listen", s.Probe.String(), "--rerequest-listen", s.Rerequest.String(),
		"--http", "127.0.0.1:0", "--rerequest-allow", r.Client.IPv4.String(),
	}, r.keyFlags()...)
	for _, feed := range r.Feeds {
		args = append(args, "--feed", feed.String())
	}
	if s.Members > 0 {
		args = append(args, s.ClusterFlags()...)
	}
	return append(args, s.Flags...)
}

// Start starts servers together, and waits until each listens. Replicas may not have a leader yet.
func Start(ctx context.Context, servers ...*Server) error {
	for _, s := range servers {
		process, err := s.rig.Spawn(s.Host, s.Program, s.arguments()...)
		if err != nil {
			return fmt.Errorf("start the sequencer: %w", err)
		}
		s.Process, process.name = process, "the sequencer"
	}
	return together(servers, func(s *Server) error { return s.awaitReady(ctx) })
}

func (s *Server) awaitReady(ctx context.Context) (err error) {
	firstLine, stdout := make(chan []byte, 1), s.Stdout
	go func() {
		line, _ := stdout.ReadBytes('\n') // a broken line fails to parse
		firstLine <- line
	}()
	select {
	case line := <-firstLine:
		if json.Unmarshal(line, &s.Info) == nil {
			return nil
		}
		err = errors.New("the sequencer did not start")
	case <-time.After(Patience):
		err = fmt.Errorf("the sequencer was not ready within %v", Patience)
	case <-ctx.Done():
		err = ctx.Err()
	}
	return errors.Join(err, s.Stop())
}

// Stop has servers drain and end together. It returns an error unless each ended well or was killed before.
func Stop(servers ...*Server) error {
	return together(servers, func(s *Server) error { return s.Stop() })
}

func together(servers []*Server, work func(*Server) error) error {
	var working sync.WaitGroup
	failures := make([]error, len(servers))
	for i, s := range servers {
		working.Go(func() { failures[i] = work(s) })
	}
	working.Wait()
	return errors.Join(failures...)
}
