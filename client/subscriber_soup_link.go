package client

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
)

const (
	// soupTimeout bounds a login, and the silence of a server, which owes a heartbeat each second.
	soupTimeout = 3 * soup.HeartbeatInterval
	// The pause after every server has been tried doubles from the least to the most.
	leastSoupPause, mostSoupPause = 20 * time.Millisecond, 500 * time.Millisecond

	soupBuffer = 256 << 10
	// soupQueue is how much news may wait for Next. Beyond that, TCP holds the server back.
	soupQueue = 4
)

// soupNews is one thing that a soupLink has to tell: a run, a later session or a failure.
type soupNews struct {
	run   feed.Run     // if none of the others is set
	later mold.Session // has replaced the session, of which no server has more
	err   *soupFailure
}

// soupFailure is why no server took a login.
type soupFailure struct {
	// reasons are text, since a connection's io.EOF must not pass for the end of the session.
	reasons []string
	causes  map[string]int // how many servers gave each cause; "" for those that gave none
	next    uint64
}

func (f *soupFailure) Error() string {
	if f.Is(ErrLoginRejected) {
		return ErrLoginRejected.Error() + "; check the username, the password and the server's soup.allow: " + strings.Join(f.reasons, "; ")
	}
	return "no SoupBinTCP server gives the feed: " + strings.Join(f.reasons, "; ")
}

func (f *soupFailure) Is(target error) bool {
	return target == ErrLoginRejected && f.causes[soup.CauseDenied] > 0
}

// soupRefusal is a server's reason to reject a login or to hang up.
type soupRefusal struct{ cause, detail string }

func (r soupRefusal) Error() string { return fmt.Sprintf("%q", r.cause+": "+r.detail) }

// soupLink reads one session from some message on, in a goroutine of its own. When a connection
// fails, it goes on from the same message at the next server.
type soupLink struct {
	servers []string
	login   soup.Login // its position moves with each run
	wake    func()
	stop    context.CancelFunc

	news  chan soupNews
	tried chan error    // gets the outcome of the first logins
	known atomic.Uint64 // the feed has shown that the messages below this one exist

	// The buffers are used in turn: one is being filled, and Next may be reading another.
	buffers [soupQueue + 2][]byte
	turn    int
	told    bool
	overlap bool // the message before login.Next has been read, and is asked for again to compare
}

func startSoupLink(ctx context.Context, servers []string, login soup.Login, wake func()) *soupLink {
	l := &soupLink{servers: servers, login: login, wake: wake, news: make(chan soupNews, soupQueue), tried: make(chan error, 1)}
	for i := range l.buffers {
		l.buffers[i] = make([]byte, 0, soupBuffer)
	}
	ctx, l.stop = context.WithCancel(ctx)
	go l.run(ctx)
	return l
}

func (l *soupLink) tell(ctx context.Context, news soupNews) {
	select {
	case l.news <- news:
		l.wake()
	case <-ctx.Done():
	}
	if !l.told {
		if l.told = true; news.err != nil {
			l.tried <- news.err
		}
		close(l.tried)
	}
}

func (l *soupLink) run(ctx context.Context) {
	for pause := leastSoupPause; ctx.Err() == nil; pause = min(2*pause, mostSoupPause) {
		failure := &soupFailure{causes: map[string]int{}, next: l.login.Next}
		var later mold.Session
		served := false
		for _, server := range l.servers {
			alive, err := l.follow(ctx, server)
			if err == nil || ctx.Err() != nil {
				return
			}
			var refusal soupRefusal
			if errors.As(err, &refusal) && refusal.cause == soup.CauseAbandoned {
				later = l.laterSession(ctx, server, later)
			}
			failure.causes[refusal.cause]++
			failure.reasons = append(failure.reasons, server+": "+err.Error())
			served = served || alive
		}
		switch {
		case served:
			pause = leastSoupPause
		case later != mold.Session{}:
			l.tell(ctx, soupNews{later: later})
			return
		default:
			l.tell(ctx, soupNews{err: failure})
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// laterSession returns a server's session if that is later than ours, and otherwise the fallback.
func (l *soupLink) laterSession(ctx context.Context, server string, fallback mold.Session) mold.Session {
	c, err := dialSoup(ctx, server, soup.Login{Username: l.login.Username, Password: l.login.Password})
	if err != nil {
		return fallback
	}
	if c.close(); c.session.After(l.login.Session) {
		return c.session
	}
	return fallback
}

// follow reads from one server until the session ends or the connection fails. It reports whether
// the server gave anything new, or at least kept up.
func (l *soupLink) follow(ctx context.Context, server string) (alive bool, err error) {
	login := l.login
	if l.overlap {
		login.Next--
	}
	c, err := dialSoup(ctx, server, login)
	if refusal := (soupRefusal{}); l.overlap && errors.As(err, &refusal) && refusal.cause == soup.CauseGone {
		c, err = dialSoup(ctx, server, l.login)
	}
	if err != nil {
		return false, err
	}
	defer c.close()
	switch {
	case l.login.Session != mold.Session{} && c.session != l.login.Session:
		return false, fmt.Errorf("it offers session %q, not %q", c.session, l.login.Session)
	case l.login.Next != 0 && c.next > l.login.Next:
		return false, soupRefusal{soup.CauseGone, fmt.Sprintf("the oldest message on offer is %d", c.next)}
	}
	l.login.Session, l.login.Next = c.session, max(l.login.Next, c.next)
	if !l.told {
		l.tell(ctx, soupNews{run: feed.Run{Session: c.session, First: c.next, Next: c.next}})
	}
	for err == nil {
		var run feed.Run
		run, err = c.read(l.buffers[l.turn])
		if err != nil && run.Next == run.First {
			break
		}
		fresh := run.Next > l.login.Next
		if len(run.Blocks) == 0 && !run.Ended && run.Next < max(l.login.Next, l.known.Load()) {
			return alive, soupRefusal{soup.CauseAhead, fmt.Sprintf("the server stands still at message %d", run.Next)}
		}
		if run.Ended && run.Next < l.login.Next {
			return alive, soupRefusal{soup.CauseAhead, fmt.Sprintf("the server ends the session at message %d", run.Next)}
		}
		if fresh {
			l.login.Next, l.overlap = run.Next, true
		}
		alive, l.turn = alive || fresh || len(run.Blocks) == 0, (l.turn+1)%len(l.buffers)
		if l.tell(ctx, soupNews{run: run}); run.Ended {
			return alive, nil
		}
	}
	return alive, err
}
