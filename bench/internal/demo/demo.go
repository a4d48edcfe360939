// Package demo runs the whole path on one machine: the real sequencer as a child process, the
// generator as its clients, and a subscriber that audits the feed.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"example.com/tommy/bench/internal/feedcheck"
	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/wire"
)

// Auto is AF_XDP for root, and UDP for anyone else.
const Auto = "auto"

const (
	refresh = 200 * time.Millisecond
	// quiet is how long the feed may bring nothing before what is missing counts as lost.
	quiet = 3 * time.Second
)

// Config says what a demo sends, and over what.
type Config struct {
	workload.Config
	Pack     int    // events a datagram
	Datapath string // Auto, "af_xdp" or "udp"
	Replicas int    // 1 is a single server
	Deadline config.Deadline
	Drills
	// Watch, if set, is given the report so far, several times a second.
	Watch func(Report)
}

// Default returns the demo that runs when no flag is given.
func Default() Config {
	return Config{Config: workload.Default(), Pack: 1, Datapath: Auto, Replicas: 1, Deadline: config.Deadline{Auto: true}}
}

// demo is one run.
type demo struct {
	config     Config
	load       gen.Config
	report     Report
	auditor    *feedcheck.Auditor
	rig        *rig.Rig
	servers    []*rig.Server // once they have started
	generator  *gen.Generator
	subscriber *client.Subscriber

	relays   []*relay      // feeds A and B, then the re-requests to each server
	digest   digest        // the listener's, until it has ended
	stall    StallReport   // the same
	crashDue chan struct{} // closed by the listener
	heard    atomic.Uint64 // digest.next, for other goroutines
	victim   *rig.Server   // the one that was killed
	killedAt time.Time
	downtime time.Duration
}

// Run runs a demo and leaves nothing behind. The running program must have tommy's serve
// command. The report is nil if no load was sent; the error is nil only if all went well.
func Run(ctx context.Context, config Config) (report *Report, err error) {
	d := &demo{config: config, load: gen.Config{Config: config.Config, Pack: config.Pack, Faults: config.faults(), CPU: -1}}
	d.report = Report{Replicas: config.Replicas, Clients: config.Clients, Load: config.Load, Gap: config.Gap, Seed: config.Seed, Events: config.Events}
	// The generator keeps its place in Go's scheduler while it naps, and the subscriber must not wait for one.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2))
	if err := d.buildRig(); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, rig.Stop(d.servers...), d.rig.Close()) }()
	if err = d.setUp(ctx); err == nil {
		err = d.sendAndAudit(ctx)
	}
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if d.report.Sent == 0 && err != nil {
		return nil, err
	}
	return &d.report, errors.Join(err, d.report.verdict())
}

func (d *demo) buildRig() (err error) {
	d.load.Datapath = d.config.Datapath
	switch d.config.Datapath {
	case gen.UDP, gen.XDP:
	case Auto:
		d.load.Datapath = gen.XDP
		if os.Geteuid() != 0 {
			d.load.Datapath, d.report.Note = gen.UDP, "Not root, so this uses UDP on loopback; run it as root for AF_XDP."
		}
	default:
		return fmt.Errorf("--datapath is %q; use %s, %s or %s", d.config.Datapath, Auto, gen.XDP, gen.UDP)
	}
	if err := d.load.Validate(); err != nil {
		return err
	}
	if d.config.Replicas < 1 || d.config.Replicas > wire.MaxReplicas {
		return fmt.Errorf("--replicas is %d; use a value from 1 to %d", d.config.Replicas, wire.MaxReplicas)
	}
	d.rig, err = rig.New(rig.Config{
		Servers: d.config.Replicas, Clients: d.config.Clients, Namespaces: d.load.Datapath == gen.XDP, Datapath: d.load.Datapath,
	})
	if errors.Is(err, rig.ErrNamespaces) {
		return d.explainXDP(err)
	}
	return err
}

func (d *demo) explainXDP(err error) error {
	if d.load.Datapath != gen.XDP {
		return err
	}
	return fmt.Errorf("%w\nAF_XDP needs root with the right to make network namespaces and load eBPF "+
		"(in a container, --privileged); to do without, pass --datapath udp", err)
}

func (d *demo) setUp(ctx context.Context) (err error) {
	r, subscription := d.rig, client.SubscriberConfig{From: 1, OnMembership: d.notice}
	r.Feeds = make([]netip.AddrPort, 2)
	for path := range r.Feeds {
		feed, err := r.NewFeed(d.config.Loss == 0)
		if err == nil {
			r.Feeds[path], err = d.throughRelay(feed)
		}
		if err != nil {
			return err
		}
		subscription.Feeds = append(subscription.Feeds, feed.String())
	}
	for i, skew := range d.skews() {
		r.Servers[i].Flags = []string{"--drill-clock-skew", skew.String(), "--deadline", d.config.Deadline.String()}
	}
	if err := rig.Start(ctx, r.Servers...); err != nil {
		return d.explainXDP(err)
	}
	d.servers = r.Servers
	d.report.Datapath, d.report.Mode = d.servers[0].Datapath, d.servers[0].Mode
	for _, s := range d.servers {
		address, err := d.throughRelay(s.Rerequest)
		if err != nil {
			return err
		}
		subscription.Rerequest = append(subscription.Rerequest, address.String())
	}
	if !d.replicated() { // in a cluster, the first leader names the session
		subscription.Session = d.servers[0].Session
	}

	d.load.Servers, d.load.Keys, d.load.Interface = r.Sequencers(), r.Keys, r.Client.Interface
	if err := r.Client.Do(func() (err error) { d.generator, err = gen.Open(d.load); return err }); err != nil {
		return err
	}
	r.Defer(d.generator.Close)
	d.subscriber, err = r.Subscribe(subscription)
	return err
}

// sendAndAudit sends the load and audits the feed to its very end, where a duplicate could still be.
func (d *demo) sendAndAudit(ctx context.Context) error {
	d.auditor, d.crashDue = feedcheck.New(d.config.Config), make(chan struct{})
	d.auditor.ExpectClocks(d.skews())
	listening, stopListening := context.WithCancel(context.WithoutCancel(ctx))
	defer stopListening()
	listened := make(chan error, 1)
	go func() { listened <- d.listen(listening) }()

	err := d.generate(ctx)
	d.awaitDelivery()
	if d.replicated() {
		if err == nil {
			err = d.stopCluster(ctx)
		}
		stopListening()
	} else {
		_ = rig.Stop(d.servers...) // Run reports how it ended
		defer time.AfterFunc(quiet, stopListening).Stop()
	}
	err = errors.Join(err, <-listened)

	d.report.Findings, d.report.Rerequests = d.auditor.Findings(), d.subscriber.Stats().Requests
	d.report.Sent = d.report.Generator.Sent
	d.report.Lost = d.report.Sent - min(d.report.Delivered, d.report.Sent)
	d.report.Retransmitted, d.report.Exclusions = d.report.Generator.Retransmitted, d.digest.exclusions
	d.report.ExcludedFor, d.report.Drills = d.digest.reasons, d.reportDrills()
	if err != nil {
		return err
	}
	checked, err := checkJournal(ctx, d.servers[0].Journal, &d.digest)
	if err == nil {
		err = d.compareJournals()
	}
	checked.Matches = err == nil
	if d.report.Journal = &checked; err != nil {
		return fmt.Errorf("the journal is wrong: %w", err)
	}
	return nil
}

func (d *demo) listen(ctx context.Context) error {
	for crashAhead := d.config.Crash; ; {
		batch, err := d.subscriber.Next(ctx)
		switch {
		case err == nil:
			before := d.auditor.Failovers()
			d.auditor.Add(batch, clock.Now())
			// A new leader gives notice of a restart only for live clients, and there may be none.
			d.digest.restarted = d.digest.restarted || d.auditor.Failovers() > before
			d.digest.batch(batch)
			d.heard.Store(d.digest.next)
			if crashAhead && d.crashIsDue() {
				crashAhead = false
				d.digest.restarted, d.digest.afterRestart = false, 0 // an earlier change of leader is not the drill's
				close(d.crashDue)
			}
		case errors.Is(err, io.EOF), d.replicated() && errors.Is(err, context.Canceled): // a cluster never ends its session
			return nil
		case ctx.Err() != nil:
			return errors.New("the subscriber never saw the end of the feed")
		default:
			return fmt.Errorf("subscriber: %w", err)
		}
	}
}

// generate runs the generator to its end, and meanwhile shows progress and crashes the sequencer.
func (d *demo) generate(ctx context.Context) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var sent gen.Report
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		sent, err = d.generator.Run(ctx)
	}()
	ticker := time.NewTicker(refresh)
	defer ticker.Stop()
	var failure error
	var restartDue <-chan time.Time
	for crashDue := d.crashDue; ; {
		if failure != nil {
			crashDue, restartDue = nil, nil
			cancel()
		}
		select {
		case <-finished:
			if d.report.Generator = &sent; restartDue != nil && err == nil {
				return d.restart(ctx)
			}
			return cmp.Or(failure, err)
		case <-crashDue:
			crashDue = nil
			restartDue, failure = d.crash(ctx)
		case <-restartDue:
			restartDue, failure = nil, d.restart(ctx)
		case <-ticker.C:
			if slices.ContainsFunc(d.servers, (*rig.Server).Died) {
				failure = cmp.Or(failure, errors.New("the sequencer ended before the load did"))
			}
			if d.config.Watch != nil {
				d.report.Findings = d.auditor.Findings()
				d.config.Watch(d.report)
			}
		}
	}
}

// awaitDelivery keeps the server up while the subscriber may still need it to fill a gap.
func (d *demo) awaitDelivery() {
	delivered, movedAt := uint64(0), time.Now()
	for delivered < d.report.Generator.Acknowledged && time.Since(movedAt) < quiet {
		time.Sleep(5 * time.Millisecond)
		if now := d.auditor.Delivered(); now > delivered {
			delivered, movedAt = now, time.Now()
		}
	}
}
