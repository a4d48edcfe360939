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
	"example.com/tommy/bench/internal/relay"
	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/cluster"
	"example.com/tommy/internal/store/journal"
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
	Drills
	// Watch, if set, is given the report so far, several times a second.
	Watch func(Report)
}

// Default returns the demo that runs when no flag is given.
func Default() Config {
	return Config{Config: workload.Default(), Pack: 1, Datapath: Auto, Replicas: 1}
}

// demo is one run.
type demo struct {
	config     Config
	load       gen.Config
	report     Report
	auditor    *feedcheck.Auditor
	servers    []*server
	operator   cluster.Operator // with replicas
	generator  *gen.Generator
	subscriber *client.Subscriber
	cleanups   []func() error

	site                  site
	published, subscribed [2]netip.AddrPort // feeds A and B; the same, unless a relay stands between
	relays                []*relay.Relay    // feeds A and B, then the re-requests to each server
	witness               witness           // the listener's, until it has ended
	stall                 StallReport       // the same
	crashDue              chan struct{}     // closed by the listener
	heard                 atomic.Uint64     // witness.next, for other goroutines
	victim                int               // the index of the server that was killed
	killedAt              time.Time
	downtime              time.Duration
}

// Run runs a demo and leaves nothing behind. The running program must have tommy's serve
// command. The report is nil if no load was sent; the error is nil only if all went well.
func Run(ctx context.Context, config Config) (report *Report, err error) {
	runtime.LockOSThread() // the sequencer dies with the thread that started it
	defer runtime.UnlockOSThread()

	d := &demo{config: config, load: gen.Config{Config: config.Config, Pack: config.Pack, Faults: config.faults(), CPU: -1}}
	defer func() {
		for i := len(d.cleanups) - 1; i >= 0; i-- {
			err = errors.Join(err, d.cleanups[i]())
		}
	}()
	if err = d.setUp(ctx); err == nil {
		err = d.play(ctx)
	}
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if d.report.Sent == 0 && err != nil {
		return nil, err
	}
	return &d.report, errors.Join(err, d.report.verdict())
}

func (d *demo) chooseSite() (site, error) {
	d.load.Datapath = d.config.Datapath
	switch d.config.Datapath {
	case gen.UDP, gen.XDP:
	case Auto:
		d.load.Datapath = gen.XDP
		if os.Geteuid() != 0 {
			d.load.Datapath, d.report.Note = gen.UDP, "Not root, so this uses UDP on loopback; run it as root for AF_XDP."
		}
	default:
		return site{}, fmt.Errorf("--datapath is %q; use %s, %s or %s", d.config.Datapath, Auto, gen.XDP, gen.UDP)
	}
	if err := d.load.Validate(); err != nil {
		return site{}, err
	}
	if d.config.Replicas < 1 || d.config.Replicas > wire.MaxReplicas {
		return site{}, fmt.Errorf("--replicas is %d; use a value from 1 to %d", d.config.Replicas, wire.MaxReplicas)
	}
	if d.load.Datapath == gen.UDP {
		return loopbackSite(d.config.Replicas), nil
	}
	return labSite(d.config.Replicas)
}

func (d *demo) writeKeys() (err error) {
	if d.load.Keys, err = os.MkdirTemp("", "tommy-demo-"); err != nil {
		return fmt.Errorf("make a folder for the keys; set TMPDIR to a writable one: %w", err)
	}
	d.cleanups = append(d.cleanups, func() error { return os.RemoveAll(d.load.Keys) })
	for id := range uint16(d.config.Clients) {
		if _, err := keys.Write(d.load.Keys, id+1); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) setUp(ctx context.Context) (err error) {
	if d.site, err = d.chooseSite(); err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, d.site.close)
	if err := d.writeKeys(); err != nil {
		return err
	}
	if err := d.pickFeeds(); err != nil {
		return err
	}
	if err := d.planCluster(); err != nil {
		return err
	}
	if err := d.startServers(ctx); err != nil {
		return err
	}
	d.report.describe(d.config, d.servers[0])
	d.load.Interface = d.site.clientInterface
	var rerequest []string
	for _, s := range d.servers {
		address, err := d.throughRelay(s.Rerequest)
		if err != nil {
			return err
		}
		d.load.Servers, rerequest = append(d.load.Servers, s.Listen.String()), append(rerequest, address.String())
	}
	return d.site.asClient(func() error { return d.connect(rerequest) })
}

func (d *demo) startServers(ctx context.Context) error {
	d.cleanups = append(d.cleanups, func() error { return stopAll(d.servers) })
	for i, at := range d.site.servers {
		free := netip.AddrPortFrom(at.address, 0)
		s, err := d.start(ctx, i, ports{free, free, free})
		if err != nil {
			if d.load.Datapath == gen.XDP {
				return withoutXDP(err)
			}
			return err
		}
		d.servers = append(d.servers, s)
	}
	return nil
}

func (d *demo) pickFeeds() error {
	for path := range d.subscribed {
		feed, release, err := d.site.pickFeed(d.config.Loss == 0)
		if err != nil {
			return err
		}
		d.subscribed[path], d.cleanups = feed, append(d.cleanups, release)
		if d.published[path], err = d.throughRelay(feed); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) connect(rerequest []string) (err error) {
	if d.generator, err = gen.Open(d.load); err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, d.generator.Close)
	session := d.servers[0].Session
	if d.replicated() {
		session = "" // the first leader names it
	}
	d.subscriber, err = client.Subscribe(client.SubscriberConfig{
		Feeds: []string{d.subscribed[feedA].String(), d.subscribed[feedB].String()}, Interface: d.load.Interface,
		Rerequest: rerequest, From: 1, Session: session, OnMembership: d.notice,
	})
	if err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, d.subscriber.Close)
	return nil
}

// play sends the load and audits the feed to its very end, where a duplicate could still be.
func (d *demo) play(ctx context.Context) error {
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
			err = d.windDown(ctx)
		}
		stopListening()
	} else {
		_ = stopAll(d.servers) // the cleanup reports how it ended
		defer time.AfterFunc(quiet, stopListening).Stop()
	}
	err = errors.Join(err, <-listened)

	d.report.Findings, d.report.Rerequests = d.auditor.Findings(), d.subscriber.Stats().Requests
	d.report.Sent = d.report.Generator.Sent
	d.report.Lost = d.report.Sent - min(d.report.Delivered, d.report.Sent)
	d.report.Retransmitted, d.report.Exclusions = d.report.Generator.Retransmitted, d.witness.exclusions
	d.report.ExcludedFor, d.report.Drills = d.witness.reasons, d.reportDrills()
	if err != nil {
		return err
	}
	checked, err := checkJournal(ctx, journal.Dir(d.journalDir(0)), &d.witness)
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
			d.witness.restarted = d.witness.restarted || d.auditor.Failovers() > before
			d.witness.batch(batch)
			d.heard.Store(d.witness.next)
			if crashAhead && d.crashIsDue() {
				crashAhead = false
				d.witness.restarted, d.witness.afterRestart = false, 0 // an earlier change of leader is not the drill's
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
			if slices.ContainsFunc(d.servers, (*server).died) {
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
