package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
)

// ErrLoginRejected means that the SoupBinTCP servers do not allow these credentials, or this
// host's address. Subscribe and Next wrap it with each server's words. Next may be called again.
var ErrLoginRejected = errors.New("the SoupBinTCP login was rejected")

const (
	maxSoupServers = 8
	// soupLinger is how long a connection is kept after the feed has taken over.
	soupLinger = time.Second
)

// soupSource gives a Receiver the session over SoupBinTCP, whenever the feeds fall short. Only
// Subscribe and Next use it, except for close. A nil one does nothing.
type soupSource struct {
	servers  []string
	login    soup.Login
	patience time.Duration // with servers that take no login, while no feed is heard
	onError  func(error)
	receiver *feed.Receiver
	wake     func()
	ctx      context.Context
	close    context.CancelFunc

	link      *soupLink    // nil while the feeds suffice
	session   mold.Session // the link's, once known
	neededAt  time.Duration
	failure   error // the latest, until a server is heard
	failingAt time.Duration
	final     error
}

func (c SubscriberConfig) checkSoup() error {
	switch {
	case len(c.Soup) > maxSoupServers:
		return fmt.Errorf("%d SoupBinTCP servers given; give at most %d", len(c.Soup), maxSoupServers)
	case len(c.Soup) == 0 && c.SoupUsername+c.SoupPassword != "":
		return errors.New("SoupBinTCP credentials are given, but no server; name one, or leave them out")
	case len(c.Feeds) == 0 && c.SilenceTimeout > 0 && c.SilenceTimeout < 2*soup.HeartbeatInterval:
		return fmt.Errorf("silence timeout %v must be at least 2s without a feed, since SoupBinTCP has one heartbeat a second", c.SilenceTimeout)
	}
	for _, server := range c.Soup {
		host, port, err := net.SplitHostPort(server)
		if number, _ := net.LookupPort("tcp", port); err != nil || host == "" || number == 0 {
			return fmt.Errorf("SoupBinTCP server %q: write it as host:port", server)
		}
	}
	return soup.CheckCredentials(c.SoupUsername, c.SoupPassword)
}

// startSoup waits until a server has taken the login or each has been tried. So a live join misses
// nothing that follows Subscribe, and wrong credentials show now, and not at the first gap.
func (s *Subscriber) startSoup(config SubscriberConfig) error {
	source := &soupSource{
		servers: append([]string(nil), config.Soup...), login: soup.Login{Username: config.SoupUsername, Password: config.SoupPassword},
		patience: cmp.Or(config.GapTimeout, feed.DefaultGapTimeout), onError: config.OnSoupError,
		receiver: s.receiver, wake: s.sockets.interrupt,
	}
	source.ctx, source.close = context.WithCancel(context.Background())
	s.soup = source
	// News that comes before a wait begins ends it here, and later news interrupts it.
	s.sockets.drainFunc = func(uintptr) bool { return s.sockets.drain() || source.pending() }
	source.connect()
	if failure := <-source.link.tried; errors.Is(failure, ErrLoginRejected) {
		return failure
	}
	return nil
}

func (s *soupSource) connect() {
	s.login.Session, s.login.Next = s.receiver.Position()
	s.link, s.session = startSoupLink(s.ctx, s.servers, s.login, s.wake), s.login.Session
}

func (s *soupSource) disconnect() {
	s.link.stop()
	s.link, s.failure = nil, nil
}

func (s *soupSource) pending() bool { return s != nil && s.link != nil && len(s.link.news) > 0 }

// steer connects or hangs up, after a Poll.
func (s *soupSource) steer(now time.Duration) error {
	if s == nil {
		return nil
	}
	needed := s.receiver.NeedsTCP(int64(now))
	if needed {
		s.neededAt = now
	}
	session, _ := s.receiver.Position()
	if s.link != nil && (now-s.neededAt >= soupLinger || s.session != session && s.session != mold.Session{}) {
		s.disconnect()
	}
	if s.link == nil && needed {
		s.connect()
	}
	if s.link != nil {
		s.link.known.Store(s.receiver.Known())
	}
	return s.final
}

// take passes on one piece of news. The Receiver must have delivered all of the one before.
func (s *soupSource) take(now time.Duration) error {
	if !s.pending() {
		return nil
	}
	switch news := <-s.link.news; {
	case news.err != nil:
		return s.fail(news.err, now)
	case news.later != mold.Session{}:
		s.receiver.Replaced(news.later)
	case s.receiver.Take(news.run):
		s.session, s.failure = news.run.Session, nil
	default: // the feed has chosen another session or an earlier start, so the next link begins there
		s.disconnect()
	}
	return nil
}

// fail judges a round in which no server took the login. While a feed is heard, that matters only
// if a gap stays, which the Receiver reports.
func (s *soupSource) fail(failure *soupFailure, now time.Duration) error {
	if s.failure == nil {
		if s.failingAt = now; s.onError != nil {
			s.onError(failure)
		}
	}
	s.failure = failure
	all := func(cause string) bool { return failure.causes[cause] == len(s.servers) }
	switch {
	case all(soup.CauseGone):
		s.receiver.Unobtainable(failure.next, failure)
	case s.receiver.Hears(int64(now)):
	case all(soup.CauseDenied):
		return failure
	case now-s.failingAt < s.patience:
	case all(soup.CauseAhead):
		s.final = fmt.Errorf("%w: message %d is beyond what the servers have; check the number, and that none runs on an old copy of the journal: %w",
			ErrRewound, failure.next, failure)
		return s.final
	default:
		s.failingAt = now
		return fmt.Errorf("%w for %v: %w", ErrSilent, s.patience, failure)
	}
	return nil
}

// explain adds to a gap or a silence why TCP did not help.
func (s *soupSource) explain(err error) error {
	if s != nil && s.failure != nil && (errors.Is(err, ErrGap) || errors.Is(err, ErrSilent)) {
		if _, explained := errors.AsType[*soupFailure](err); !explained {
			return fmt.Errorf("%w; %w", err, s.failure)
		}
	}
	return err
}
