// Package wirebench measures sequencers end to end: a generator, the sequencer as a process of
// its own, and a subscriber that counts every event.
package wirebench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/dataplane"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/protocol/mac"
	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/ptp"
)

// Kind is a sequencer to measure.
type Kind string

// The product on its two data paths, and the baselines.
const (
	XDP         Kind = "af_xdp"
	UDP         Kind = "udp"
	Replicated  Kind = "replicated" // three replicas, on AF_XDP unless on loopback
	ReceiveOnly Kind = "receive-only"
	PlainFIFO   Kind = "plain-fifo"
)

func (k Kind) product() bool { return k == XDP || k == UDP || k == Replicated }

// Load says what to offer.
type Load struct {
	Clients  int
	Pack     int     // events in a datagram
	Rate     float64 // events a second, open loop; 0 is all that the generator can send
	Burst    bool    // all clients send at the same instant, as often as Rate allows
	Idle     bool    // no events
	Latency  bool    // time each event; the product and the generator then spin
	WarmUp   time.Duration
	Duration time.Duration
}

// Setup says where to run.
type Setup struct {
	Program  string // the tommy binary
	Loopback bool   // not in namespaces; so no root, and no AF_XDP
}

// run is one sequencer under one load.
type run struct {
	Setup
	kind Kind
	load Load
	dir  string

	lab       *netlab.Lab
	near      place   // the generator's
	far       []place // each sequencer's
	group     netip.AddrPort
	processes []*process
	source    *source
	tap       *tap // in place of the sink's subscriber, while latency is measured
	sink      *sink
	closers   []func() error
}

// sequencerCPU is the last; the generator has the first.
func sequencerCPU() int { return runtime.NumCPU() - 1 }

// place is a host, or loopback.
type place struct {
	address netip.Addr
	link    string
	do      func(func() error) error
	start   func(*exec.Cmd) error
}

func placeOf(host *netlab.Host) place { return place{host.IPv4, host.Interface, host.Do, host.Start} }

// Measure starts a sequencer, offers it a load, and stops it.
func Measure(ctx context.Context, setup Setup, kind Kind, load Load) (outcome Outcome, err error) {
	r := &run{Setup: setup, kind: kind, load: load}
	defer func() {
		for _, closer := range slices.Backward(r.closers) {
			err = errors.Join(err, closer())
		}
	}()
	for _, step := range []func(context.Context) error{r.buildNetwork, r.writeKeys, r.startSequencers, r.openSource, r.openSink} {
		if err := step(ctx); err != nil {
			return outcome, err
		}
	}
	return r.drive(ctx)
}

func (r *run) buildNetwork(context.Context) (err error) {
	if r.dir, err = os.MkdirTemp("", "tommy-bench-"); err != nil {
		return err
	}
	r.closers = append(r.closers, func() error { return os.RemoveAll(r.dir) })
	r.group = netip.AddrPortFrom(netip.MustParseAddr("239.77.0.4"), uint16(20000+rand.IntN(10000)))
	sequencers := 1
	if r.kind == Replicated {
		sequencers = 3
	}
	switch {
	case r.Loopback:
		r.near = place{netip.MustParseAddr("127.0.0.1"), "lo", func(work func() error) error { return work() }, (*exec.Cmd).Start}
		r.far = slices.Repeat([]place{r.near}, sequencers)
		return nil
	case sequencers == 1:
		r.lab, err = netlab.NewPair(1)
	default:
		r.lab, err = netlab.NewSwitched(sequencers + 1)
	}
	if err != nil {
		return err
	}
	r.closers = append(r.closers, r.lab.Close)
	r.near = placeOf(r.lab.Hosts[sequencers])
	for _, host := range r.lab.Hosts[:sequencers] {
		r.far = append(r.far, placeOf(host))
		if sequencers > 1 {
			err = errors.Join(err, r.lab.KeepMulticastFrom(host))
		}
	}
	return err
}

func (r *run) secret(id uint16) []byte {
	return fmt.Appendf(nil, "%16.16s%016d", filepath.Base(r.dir), id)
}

func (r *run) writeKeys(context.Context) (err error) {
	for _, id := range clientIDs(r.load.Clients) {
		err = errors.Join(err, os.WriteFile(keys.Path(r.dir, id), fmt.Appendf(nil, "%x", r.secret(id)), 0o600))
	}
	if err == nil && r.kind == Replicated {
		_, err = certs.Issue(r.dir, []int{1, 2, 3})
	}
	return err
}

func (r *run) arguments(index int) []string {
	at, datapath := r.far[index], XDP
	listen := netip.AddrPortFrom(at.address, 0).String()
	if !r.kind.product() {
		return []string{"bench", "baseline", string(r.kind), listen, r.group.String(), at.link}
	}
	if r.kind == UDP || r.Loopback {
		datapath = UDP
	}
	arguments := []string{
		"serve", "--datapath", string(datapath), "--listen", listen, "--feed", r.group.String(), "--keys", r.dir,
		"--journal", filepath.Join(r.dir, fmt.Sprint("journal", index)), "--http", "127.0.0.1:0",
		"--rerequest-allow", r.near.address.String(), fmt.Sprint("--spin=", r.load.Latency && r.kind != Replicated),
	}
	if datapath == UDP {
		arguments = append(arguments, "--feed-offload")
	}
	if r.kind != Replicated {
		return append(arguments, fmt.Sprint("--cpu=", sequencerCPU()))
	}
	for i, peer := range r.far {
		arguments = append(arguments, fmt.Sprintf("--peer=%d=%s:%d", i+1, peer.address, int(r.group.Port())+i))
	}
	return append(arguments, fmt.Sprint("--replica=", index+1))
}

func (r *run) startSequencers(ctx context.Context) (err error) {
	for i, at := range r.far {
		started, err := startProcess(exec.CommandContext(ctx, r.Program, r.arguments(i)...), at.start)
		if err != nil {
			return err
		}
		r.processes = append(r.processes, started)
		r.closers = append(r.closers, func() error { started.stop(); return nil })
	}
	for _, started := range r.processes {
		err = errors.Join(err, started.awaitReady())
	}
	return err
}

func (r *run) openSource(context.Context) error {
	s := &source{load: r.load, random: rand.NewPCG(1, 2), tickAt: make([]int64, r.load.Clients), outgoing: make([]dataplane.Packet, 0, burst)}
	local := netip.AddrPortFrom(r.near.address, 0)
	var responder *ptp.Responder
	err := r.near.do(func() error {
		port, err := dataplane.Open(dataplane.Config{Listen: local, XDP: !r.Loopback, Offload: true, Frames: 4096, Clients: clientIDs(r.load.Clients)})
		if err != nil {
			return err
		}
		r.closers = append(r.closers, port.Close)
		if responder, err = ptp.Respond(ptp.ResponderConfig{Listen: local}); err != nil {
			return err
		}
		r.closers = append(r.closers, responder.Close)
		s.queue = port.Queues()[0]
		for _, p := range r.processes {
			to, err := port.Resolve(netip.MustParseAddrPort(p.Listen))
			if err != nil {
				return err
			}
			s.to = append(s.to, to)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if !r.kind.product() {
		s.echo = &echo{signer: mac.NewSigner()}
	}
	for _, id := range clientIDs(r.load.Clients) {
		secret := r.secret(id)
		s.machines = append(s.machines, sender.New(sender.Config{
			Client: id, Key: secret, ProbePort: responder.LocalAddr().Port(), PerDatagram: r.load.Pack, Random: rand.Uint64,
			Replicas: len(s.to), Send: s.put,
			OnLogin: func(session uint64, open bool) {
				if open {
					responder.Add(ptp.Identity{Client: id, Session: session, Key: secret})
				} else {
					responder.Remove(id, session)
				}
			},
		}))
		if s.echo != nil {
			s.echo.keys = append(s.echo.keys, mac.NewKey(secret))
		}
	}
	r.source = s
	return nil
}

func (r *run) openSink(context.Context) error {
	r.sink = &sink{exact: r.kind.product(), sent: &r.source.sent}
	settings := client.SubscriberConfig{Feeds: []string{r.group.String()}, Interface: r.near.link, From: 1}
	for _, p := range r.processes {
		if r.kind.product() {
			settings.Rerequest = append(settings.Rerequest, p.Rerequest)
		}
	}
	if r.load.Latency {
		seconds := (r.load.WarmUp + r.load.Duration).Seconds() + 0.3
		r.source.promises = touched[promise](int((r.load.Rate + 100_000) * seconds))
		return r.near.do(func() (err error) {
			if r.tap, err = openTap(r.near.link, r.group, int(r.load.Rate*seconds)); err == nil {
				r.closers = append(r.closers, r.tap.file.Close)
			}
			return err
		})
	}
	return r.near.do(func() (err error) {
		if r.sink.subscriber, err = client.Subscribe(settings); err == nil {
			r.closers = append(r.closers, r.sink.subscriber.Close)
		}
		return err
	})
}
