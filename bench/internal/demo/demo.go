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
	"time"

	"example.com/tommy/bench/internal/audit"
	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/bench/internal/relay"
	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/journal"
	"example.com/tommy/internal/keys"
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
	Drills
	// Watch, if set, is given the report so far, several times a second.
	Watch func(Report)
}

// Default returns the demo that runs when no flag is given.
func Default() Config { return Config{Config: workload.Default(), Pack: 1, Datapath: Auto} }

// demo is one run.
type demo struct {
	config     Config
	load       gen.Config
	report     Report
	auditor    *audit.Auditor
	server     *server
	generator  *gen.Generator
	subscriber *client.Subscriber
	cleanups   []func() error

	site                  site
	published, subscribed [2]netip.AddrPort // feeds A and B; the same, unless a relay stands between
	relays                [relayedPaths]*relay.Relay
	witness               witness       // the listener's, until it has ended
	stall                 StallReport   // the same
	crashDue              chan struct{} // closed by the listener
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
	if d.load.Datapath == gen.UDP {
		return loopbackSite(), nil
	}
	return labSite()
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
	free := netip.AddrPortFrom(d.site.server, 0)
	if d.server, err = startServer(ctx, d.site, d.serveArguments(ports{free, free, free})); err != nil {
		if d.load.Datapath == gen.XDP {
			return withoutXDP(err)
		}
		return err
	}
	d.cleanups = append(d.cleanups, func() error { return d.server.stop() })
	d.report.describe(d.config, d.server)
	d.load.Server, d.load.Interface = d.server.Listen.String(), d.site.clientInterface
	rerequest, err := d.throughRelay(rerequests, d.server.Rerequest)
	if err != nil {
		return err
	}
	return d.site.asClient(func() error { return d.connect(rerequest) })
}

func (d *demo) pickFeeds() error {
	for path := range d.subscribed {
		feed, release, err := d.site.pickFeed(d.config.Loss == 0)
		if err != nil {
			return err
		}
		d.subscribed[path], d.cleanups = feed, append(d.cleanups, release)
		if d.published[path], err = d.throughRelay(path, feed); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) connect(rerequest netip.AddrPort) (err error) {
	if d.generator, err = gen.Open(d.load); err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, d.generator.Close)
	d.subscriber, err = client.Subscribe(client.SubscriberConfig{
		Feeds: []string{d.subscribed[feedA].String(), d.subscribed[feedB].String()}, Interface: d.load.Interface,
		Rerequest: []string{rerequest.String()}, From: 1, Session: d.server.Session, OnMembership: d.notice,
	})
	if err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, d.subscriber.Close)
	return nil
}

// play sends the load and audits the feed to its very end, where a duplicate could still be.
func (d *demo) play(ctx context.Context) error {
	d.auditor, d.crashDue = audit.New(d.config.Config), make(chan struct{})
	listening, stopListening := context.WithCancel(context.WithoutCancel(ctx))
	defer stopListening()
	listened := make(chan error, 1)
	go func() { listened <- d.listen(listening) }()

	err := d.generate(ctx)
	d.awaitDelivery()
	_ = d.server.stop() // the cleanup reports how it ended
	defer time.AfterFunc(quiet, stopListening).Stop()
	err = errors.Join(err, <-listened)

	d.report.Findings, d.report.Rerequests = d.auditor.Findings(), d.subscriber.Stats().Requests
	d.report.Sent = d.report.Generator.Sent
	d.report.Lost = d.report.Sent - min(d.report.Delivered, d.report.Sent)
	d.report.Retransmitted, d.report.Exclusions = d.report.Generator.Retransmitted, d.witness.exclusions
	d.report.ExcludedFor, d.report.Drills = d.witness.reasons, d.reportDrills()
	if err != nil {
		return err
	}
	checked, err := checkJournal(ctx, journal.Dir(d.journalDir()), &d.witness)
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
			d.auditor.Add(batch, clock.Now())
			d.witness.batch(batch)
			if crashAhead && d.crashIsDue() {
				crashAhead = false
				close(d.crashDue)
			}
		case errors.Is(err, io.EOF):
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
	for exited, crashDue := d.server.exited, d.crashDue; ; {
		select {
		case <-finished:
			d.report.Generator = &sent
			return cmp.Or(failure, err)
		case <-exited:
			exited, failure = nil, cmp.Or(failure, errors.New("the sequencer ended before the load did"))
			cancel()
		case <-crashDue:
			if crashDue = nil; failure == nil {
				failure = d.crash(ctx)
				exited = d.server.exited
			}
		case <-ticker.C:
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
