package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
)

// Errors of [Subscriber.Next], which wraps them with details. Test with [errors.Is].
var (
	// ErrGap means that messages are missing and cannot be had. It is final.
	ErrGap = feed.ErrGap
	// ErrNewSession means that the sequencer began a new session, and that the old one could not
	// be had to its end, so its last messages may be lost. To accept that, call Next
	// again: it goes on from the new session's first message, at rank 0.
	ErrNewSession = feed.ErrNewSession
	// ErrRewound means that the session's numbers are being used again, so that what was
	// delivered may not be the sequencer's history any more. It is final.
	ErrRewound = feed.ErrRewound
	// ErrNoInterface means that the interface of every feed has been gone for five seconds. To
	// wait longer, call Next again: it joins as soon as one is back.
	ErrNoInterface = errors.New("the feed's interface is gone")
	// ErrSilent means that not even a heartbeat has come for SilenceTimeout: the sequencer is
	// down, or the network does not bring its feed. To wait that long again, call Next again.
	ErrSilent = errors.New("the feed is silent")
)

const (
	maxRerequestServers = 8
	// otherFeedDelay is how long feed B gets to fill a gap in A before a server is asked.
	otherFeedDelay = time.Millisecond
)

// SubscriberConfig says which feed to follow. The zero value joins the default feed, live.
type SubscriberConfig struct {
	// Feeds holds the host:port of feed A and optionally of feed B: a multicast group, or a
	// unicast address of this host. The default is 239.77.0.1:7410, or no feed if Soup is set.
	Feeds []string
	// Interface is where multicast groups are joined. The default is the loopback interface.
	Interface string
	// Interfaces takes the place of Interface for feeds on different networks. It holds one name
	// for each feed, in the order of Feeds, or one for all.
	Interfaces []string
	// Rerequest holds the host:port of up to 8 re-request servers, tried in turn. With none,
	// and no Soup, a packet that is lost on every feed is an error.
	Rerequest []string
	// Soup holds the host:port of up to 8 SoupBinTCP servers, tried in turn. Without Feeds, all
	// messages come from them. With Feeds, they are used to catch up, and while the feeds are silent.
	Soup []string
	// SoupUsername and SoupPassword are for servers that ask for them.
	SoupUsername, SoupPassword string

	// From is the first message number wanted: 1 for the whole session, 0 to join live.
	// Delivery starts with the first batch that begins at or after it.
	From uint64
	// Session, if set, is the session that From counts in. Set it when you resume.
	Session string

	// GapTimeout is how long Next waits for one missing message before it fails with ErrGap.
	// The default is 10 s, or 250 ms with neither Rerequest nor Soup.
	GapTimeout time.Duration
	// SilenceTimeout, if set, is how long Next waits without hearing the feed before it fails with
	// ErrSilent. A sequencer with no events sends a heartbeat every 100 ms, so 1 s suits most sites.
	SilenceTimeout time.Duration

	// Hold, if set, has Next keep each batch until this long after its latest event, on the
	// sequencer's clock, so that subscribers with one Hold get it at one instant. It must cover the
	// wait for ordering, the commit and the longest path, and is at most 1 s. Next spins for the last 300 µs.
	Hold time.Duration
	// Clock is the Sender whose model gives Hold the sequencer's time. It need send no event.
	Clock *Sender

	// OnMembership, if set, is called by Next for each notice, in its place between batches.
	OnMembership func(Membership)
	// OnClash, if set, is called by Next when a second server is found live on the feed, with
	// that server's session. The Subscriber keeps to its own.
	OnClash func(session string)
	// OnInterface, if set, is called by Next with an error when a feed's interface is gone, and
	// with nil once the group is joined on it again.
	OnInterface func(name string, err error)
	// OnSoupError, if set, is called by Next when every SoupBinTCP server has been tried in vain,
	// once for each outage. The Subscriber keeps trying for as long as it needs one.
	OnSoupError func(error)
}

// SubscriberStats counts what a Subscriber has seen.
type SubscriberStats struct {
	Packets    uint64 // received on the feeds
	Requests   uint64 // re-requests made
	Replies    uint64 // received from re-request servers
	Duplicates uint64 // packets with nothing new; half of all, with two healthy feeds
	Overflows  uint64 // packets too far ahead of a gap to keep, and so asked for later
	Malformed  uint64 // datagrams that were not MoldUDP64
	Stray      uint64 // packets of another session
	Unknown    uint64 // messages of a type that this version does not know
	Skipped    uint64 // events of a batch that began before the point of joining
	Clashes    uint64 // other sessions found live on the feed, beside the one followed
	Streamed   uint64 // messages that came first over SoupBinTCP
	Late       uint64 // batches not held, because they came or were asked for after their instant
	NoClock    uint64 // batches not held, for want of a model of the clock that timed them
}

// Subscriber yields the feed's batches, whole, in order and once each. Sockets
// are read and gaps are filled inside Next, which is for one goroutine at a time.
// Any goroutine may call Stats, LastHeard and Close.
type Subscriber struct {
	receiver     *feed.Receiver
	sockets      *feedSockets
	soup         *soupSource // nil without SoupBinTCP
	onMembership func(Membership)
	onClash      func(string)
	onInterface  func(string, error)
	start        time.Time
	closed       atomic.Bool
	silence      silence
	hold         holder

	events      []Event
	session     mold.Session
	sessionName string

	// lock guards what Stats and Close share with Next, which takes it only for a change.
	lock    sync.Mutex
	stats   feed.Stats
	watched <-chan struct{} // of the context that interrupts the sockets
	unwatch func() bool
}

// Subscribe opens every socket, in the calling goroutine and so in its network namespace.
// Packets queue from then on. Only SoupBinTCP's connections are made in the background, and so in
// the process's namespace. Subscribe waits until one has logged in, or each server has been tried.
func Subscribe(config SubscriberConfig) (*Subscriber, error) {
	if len(config.Feeds) == 0 && len(config.Soup) == 0 {
		config.Feeds = []string{"239.77.0.1:7410"}
	}
	receiver, err := newFeedReceiver(config)
	if err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	devices, err := config.interfaceOfEachFeed()
	if err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	sockets, err := openFeedSockets(config.Feeds, devices, config.Rerequest, receiver)
	if err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	s := &Subscriber{
		receiver: receiver, sockets: sockets, start: time.Now(), silence: silence{timeout: config.SilenceTimeout},
		onMembership: config.OnMembership, onClash: config.OnClash, onInterface: config.OnInterface,
	}
	if config.Hold > 0 {
		s.hold.delay, s.hold.model = int64(config.Hold), config.Clock.clockLine
	}
	if len(config.Soup) > 0 {
		if err := s.startSoup(config); err != nil {
			return nil, errors.Join(fmt.Errorf("subscribe: %w", err), s.Close())
		}
	}
	return s, nil
}

func (c SubscriberConfig) interfaceOfEachFeed() ([]string, error) {
	names := slices.Clone(c.Interfaces)
	switch {
	case len(names) > 0 && c.Interface != "":
		return nil, errors.New("both Interface and Interfaces are set; set only one")
	case len(c.Feeds) == 0 && (len(names) > 0 || c.Interface != ""):
		return nil, errors.New("an interface is given, but no feed to join on it; name the feed too, or leave it out to use SoupBinTCP alone")
	case len(names) == 0:
		names = slices.Repeat([]string{c.Interface}, len(c.Feeds))
	case len(names) == 1:
		names = slices.Repeat(names, len(c.Feeds))
	case len(names) != len(c.Feeds):
		return nil, fmt.Errorf("%d interfaces given for %d feed(s); give one for all, or one for each feed in order", len(names), len(c.Feeds))
	}
	for i := range names {
		names[i] = cmp.Or(names[i], loopbackName())
	}
	return names, nil
}

func newFeedReceiver(config SubscriberConfig) (receiver *feed.Receiver, err error) {
	c := feed.ReceiverConfig{From: config.From, Servers: len(config.Rerequest), TCP: len(config.Soup) > 0, GapTimeout: int64(config.GapTimeout)}
	switch {
	case len(config.Feeds) > 2:
		return nil, fmt.Errorf("%d feeds given; give feed A and at most a feed B", len(config.Feeds))
	case c.Servers > maxRerequestServers:
		return nil, fmt.Errorf("%d re-request servers given; give at most %d", c.Servers, maxRerequestServers)
	case config.GapTimeout < 0:
		return nil, fmt.Errorf("gap timeout %v must be positive, or 0 for the default", config.GapTimeout)
	case config.SilenceTimeout < 0:
		return nil, fmt.Errorf("silence timeout %v must be positive, or 0 for none", config.SilenceTimeout)
	case len(config.Feeds) == 2:
		c.GapDelay = int64(otherFeedDelay)
	}
	if err := cmp.Or(config.checkSoup(), config.checkHold()); err != nil {
		return nil, err
	}
	if config.Session != "" {
		if c.Session, err = mold.ParseSession(config.Session); err != nil {
			return nil, err
		}
	}
	return feed.NewReceiver(c), nil
}

// Next waits for the next batch. Its events and payloads are valid until the next call.
//
// It returns [io.EOF] once the session has ended and all of it was delivered, and
// [net.ErrClosed] after Close. It may be called again after ctx's error, [ErrNewSession],
// [ErrNoInterface], [ErrSilent] or [ErrLoginRejected].
// While it is given the same ctx, it allocates nothing in the steady state.
func (s *Subscriber) Next(ctx context.Context) (batch Batch, err error) {
	d := s.hold.waiting
	if s.hold.waiting = nil; d == nil {
		if d, err = s.nextDelivery(ctx); err != nil {
			return batch, s.soup.explain(err)
		}
	}
	s.events, batch.Forced = convertEvents(s.events, d.Events)
	batch.Rank, batch.Confidence = d.Events[0].Rank, float64(d.Events[0].Confidence)/feed.ConfidenceScale
	batch.Events, batch.Session, batch.First, batch.Next = s.events, s.nameOf(d.Session), d.First, d.Next
	if s.hold.delay > 0 {
		batch.Due = batchTime(d.Events) + s.hold.delay
		if batch.Held, err = s.hold.await(ctx, batch.Due, &s.closed); err != nil {
			s.hold.waiting = d
			return Batch{}, err
		}
	}
	return batch, nil
}

func (s *Subscriber) nextDelivery(ctx context.Context) (*feed.Delivery, error) {
	for {
		if s.closed.Load() {
			return nil, net.ErrClosed
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		d, err := s.receiver.Next()
		if s.receiver.Discarded() != s.stats.Unknown+s.stats.Skipped {
			s.publishStats()
		}
		switch {
		case err != nil:
			return nil, err
		case d == nil:
			err := s.exchange(ctx)
			if s.publishStats(); err != nil && !s.closed.Load() {
				return nil, err
			}
		case len(d.Events) > 0:
			return d, nil
		case s.onMembership != nil:
			s.onMembership(newMembership(d, s.nameOf(d.Session)))
		}
	}
}

// exchange sends the requests that are due, and waits for packets, a timer or ctx's end.
func (s *Subscriber) exchange(ctx context.Context) error {
	clashes := s.receiver.Stats().Clashes
	now := time.Since(s.start)
	if err := s.sockets.send(s.receiver.Poll(int64(now))); err != nil {
		return err
	}
	s.publishStats() // before a wait
	if s.stats.Clashes != clashes && s.onClash != nil {
		s.onClash(s.receiver.Rival().String())
	}
	// SoupBinTCP stands in for a feed whose interface is gone.
	if err := s.sockets.maintain(s.onInterface); err != nil && (s.soup == nil || !errors.Is(err, ErrNoInterface)) {
		return err
	}
	if err := s.soup.steer(now); err != nil {
		return err
	}
	deadline := s.sockets.due
	if at := min(s.receiver.Deadline(), s.silence.deadline()); at != feed.Never && time.Duration(at) < deadline.Sub(s.start) {
		deadline = s.start.Add(time.Duration(at))
	}
	s.watch(ctx)
	heard := s.receiver.Heard()
	if err := s.sockets.receive(ctx, deadline); err != nil {
		return err
	}
	if err := s.soup.take(now); err != nil {
		return err
	}
	if s.receiver.Heard() != heard {
		s.silence.hear(time.Since(s.start))
	}
	return s.silence.check(now)
}

// watch has the end of ctx interrupt the sockets. That allocates, so it outlasts the call.
func (s *Subscriber) watch(ctx context.Context) {
	if ctx.Done() == s.watched {
		return
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.unwatch != nil {
		s.unwatch()
	}
	s.watched, s.unwatch = ctx.Done(), context.AfterFunc(ctx, s.sockets.interrupt)
}

func (s *Subscriber) nameOf(session mold.Session) string {
	if session != s.session {
		s.session, s.sessionName = session, session.String()
	}
	return s.sessionName
}

func (s *Subscriber) publishStats() {
	if stats := s.receiver.Stats(); stats != s.stats {
		s.lock.Lock()
		s.stats = stats
		s.lock.Unlock()
	}
}

// Stats returns the counts so far.
func (s *Subscriber) Stats() SubscriberStats {
	s.lock.Lock()
	defer s.lock.Unlock()
	c := &s.stats
	return SubscriberStats{
		Packets: c.Packets, Requests: c.Requests, Replies: c.Replies, Duplicates: c.Duplicates, Overflows: c.Overflows,
		Malformed: c.Malformed, Stray: c.Stray, Unknown: c.Unknown, Skipped: c.Skipped, Clashes: c.Clashes, Streamed: c.Streamed,
		Late: s.hold.late.Load(), NoClock: s.hold.unknown.Load(),
	}
}

// LastHeard returns when Next last read a packet of the feed, be it only a heartbeat, or the zero
// time if it has read none. Packets that wait for the next call of Next do not count yet.
func (s *Subscriber) LastHeard() time.Time {
	if at := s.silence.heard.Load(); at != 0 {
		return s.start.Add(time.Duration(at))
	}
	return time.Time{}
}

// Close leaves the feeds and ends a waiting Next.
func (s *Subscriber) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.unwatch != nil {
		s.unwatch()
	}
	if s.soup != nil {
		s.soup.close()
	}
	return s.sockets.close()
}
