// Package replay publishes a journal's feed again, with its own sessions and message numbers.
package replay

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/egress"
	"example.com/tommy/internal/sequencer/rerequest"
	"example.com/tommy/internal/sequencer/route"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/internal/tools/inspect"
)

const heartbeatInterval = 50 * time.Millisecond

// Options says what to replay, and how fast.
type Options struct {
	Session string        // empty for each in turn
	Rate    int           // the most messages a second
	Speed   float64       // if above 0, the multiple of the original pace
	Linger  time.Duration // how long re-requests are answered after a session's end
}

type player struct {
	Options
	disk     journal.Disk
	settings *config.Config
	port     *dataplane.Port

	// Of the session being played.
	session   mold.Session
	routes    *route.Table
	publisher *egress.Writer
	history   *feed.History
	archive   *journal.Archive
	rerequest *rerequest.Server
	due       int64 // of the next group
	lastTime  int64 // of the last, in the journal
	published uint64
}

// Run publishes to the feeds that settings name, and answers re-requests meanwhile. It returns
// how many messages it published.
func Run(ctx context.Context, disk journal.Disk, settings *config.Config, options Options) (messages uint64, err error) {
	if options.Rate < 1 || !(options.Speed >= 0) {
		return 0, errors.New("--rate must be at least 1, and --speed 0 or more")
	}
	if len(settings.Feed.Destinations) == 0 {
		return 0, errors.New("a replay is sent only over UDP, and feed.destinations is empty; name a destination with --feed")
	}
	reader, err := journal.NewReaderFor(disk, journal.NeedMessages)
	if err != nil {
		return 0, err
	}
	defer reader.Close()
	p := &player{Options: options, disk: disk, settings: settings}
	p.port, err = dataplane.Open(dataplane.Config{
		Listen: netip.AddrPortFrom(settings.Listen.Addr(), 0), Interface: settings.Interface, TTL: settings.Feed.TTL, DSCP: settings.Feed.DSCP,
	})
	if err != nil {
		return 0, err
	}
	defer p.port.Close()
	if p.routes, err = route.Open(); err != nil {
		return 0, err
	}
	defer p.routes.Close()
	_, err = inspect.Walk(ctx, reader, func(group *ledger.Group) error { return p.play(ctx, group) })
	if err == nil && p.publisher == nil {
		return 0, fmt.Errorf("the journal has no session %q; its last is %s", options.Session, reader.Ledger.Session)
	}
	if err == nil {
		err = p.end(ctx)
	}
	return p.published, errors.Join(err, p.closeSession())
}

func (p *player) play(ctx context.Context, group *ledger.Group) error {
	if p.Session != "" && group.Session.String() != p.Session {
		return nil
	}
	if group.Session != p.session {
		if err := errors.Join(p.end(ctx), p.closeSession()); err != nil {
			return err
		}
		if err := p.begin(group); err != nil {
			return err
		}
	}
	pause := int64(group.Count) * int64(time.Second) / int64(p.Rate)
	if p.Speed > 0 {
		// A change of clock between two runs of the sequencer is no reason to wait for hours.
		pause = max(pause, int64(min(float64(group.Time-p.lastTime)/p.Speed, float64(time.Minute))))
	}
	p.due, p.lastTime = p.due+pause, group.Time
	for now := clock.Now(); now < p.due && ctx.Err() == nil; now = clock.Now() {
		p.publisher.Heartbeat(now)
		_ = p.publisher.Flush() // a failure lasts, and is returned below
		time.Sleep(min(time.Duration(p.due-now), heartbeatInterval))
	}
	p.history.Append(group.First, group.Count, group.Blocks)
	p.publisher.Publish(group, clock.Now())
	p.published += uint64(group.Count)
	return p.publisher.Flush()
}

func (p *player) begin(first *ledger.Group) (err error) {
	p.session, p.due, p.lastTime = first.Session, clock.Now(), first.Time
	p.history, p.archive = feed.NewHistory(p.settings.Rerequest.Memory, first.First), journal.NewArchive(p.disk, p.session)
	if p.publisher, err = egress.New(p.port, p.routes, p.settings.Feed); err != nil {
		return err
	}
	p.publisher.Resume(p.session, first.First)
	serve := p.settings.Rerequest
	p.rerequest, err = rerequest.Listen(rerequest.Config{
		Listen: serve.Listen, Session: p.session, History: p.history, Archive: p.archive, Allow: serve.Allow, Rate: serve.Rate,
		DSCP: p.settings.Feed.DSCP,
	})
	if err != nil {
		return p.settings.Problem("rerequest.listen", "%w", err)
	}
	return nil
}

func (p *player) end(ctx context.Context) error {
	if p.publisher == nil {
		return nil
	}
	for until := clock.Now() + int64(p.Linger); ; time.Sleep(heartbeatInterval) {
		p.publisher.EndSession()
		if err := p.publisher.Flush(); err != nil || ctx.Err() != nil || clock.Now() >= until {
			return err
		}
	}
}

func (p *player) closeSession() error {
	if p.rerequest == nil {
		return nil
	}
	server := p.rerequest
	p.rerequest = nil
	return errors.Join(server.Close(), p.archive.Close(), p.publisher.Close())
}
