package tcpfeed

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/tommy/internal/lab/souptest"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
	"example.com/tommy/internal/sequencer/rerequest"
)

var current, monday, tuesday, friday = mold.Session{}, mold.NewSession(1e15, mold.Session{}), mold.NewSession(2e15, mold.Session{}), mold.NewSession(5e15, mold.Session{})

// fixture plays the ordering thread, with the smallest History.
type fixture struct {
	*Server
	t       *testing.T
	address string
	session mold.Session
	log     bytes.Buffer // read it only after stop
	stop    func() error
}

// newFixture sets no limit that a busy machine could reach. A test shortens the one that it is about.
func newFixture(t *testing.T, change func(*Config)) *fixture {
	t.Parallel()
	f := &fixture{t: t}
	config := Config{
		Listen: netip.MustParseAddrPort("127.0.0.1:0"), MaxReaders: 16, History: feed.NewHistory(0, 1), Log: slog.New(slog.NewTextHandler(&f.log, nil)),
		limits: limits{login: time.Hour, lag: time.Hour, write: time.Hour, heartbeat: time.Hour, silence: time.Hour, farewell: time.Minute},
	}
	change(&config)
	var err error
	if f.Server, err = Listen(config); err != nil {
		t.Fatal(err)
	}
	f.address, f.stop = f.LocalAddr().String(), sync.OnceValue(f.Close)
	t.Cleanup(func() { _ = f.stop() })
	f.Start()
	f.begin(monday)
	return f
}

func impatient(c *Config) { c.limits.lag = 10 * time.Millisecond }

func (f *fixture) begin(session mold.Session) {
	f.session = session
	f.Switch(mold.Session{})
	f.config.History.Reset(1)
	f.Switch(session)
	f.Notify(false)
}

func message(session mold.Session, number uint64) string {
	return fmt.Sprint(session, ":", number, strings.Repeat(".", int(number*number%900)))
}

func (f *fixture) publish(count int) {
	for range count {
		next := f.config.History.Next()
		f.config.History.Append(next, 1, mold.AppendBlock(nil, []byte(message(f.session, next))))
		f.Notify(false)
	}
}

func (f *fixture) logIn(session mold.Session, next uint64) *souptest.Reader {
	return souptest.LogIn(f.t, f.address, session, next)
}

func (f *fixture) await(what string, holds func(Stats) bool) {
	f.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(f.Stats()); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("waited in vain for %s: %+v", what, f.Stats())
		}
	}
}

func (f *fixture) awaitOutcome(outcome string, count uint64) {
	f.t.Helper()
	f.await(outcome, func(s Stats) bool { return s.Outcomes[outcome] == count })
}

// archive holds every message below end, of any session. It would give those not yet published.
type archive struct {
	session mold.Session
	end     uint64
	err     error
}

func withArchive(end uint64, err error) func(*Config) {
	return func(c *Config) {
		c.Archive = func(session mold.Session) rerequest.Finished { return archive{session, end, err} }
	}
}

func (a archive) Oldest() uint64       { return 1 }
func (a archive) End() (uint64, error) { return a.end, a.err }
func (a archive) Close() error         { return nil }

func (a archive) Read(dst []byte, from uint64, maxSize, maxCount int) (_ []byte, count int, _ error) {
	for ; from < a.end && count < maxCount && len(dst)+1000 < maxSize; from, count = from+1, count+1 {
		dst = mold.AppendBlock(dst, []byte(message(a.session, from)))
	}
	return dst, count, a.err
}

// The feed outruns its History many times over, and changes sessions, while readers are at all places in it.
func TestNoGapOrRepeat(t *testing.T) {
	const readers, step = 8, 1500
	f := newFixture(t, withArchive(readers*step+1, nil))
	var group sync.WaitGroup
	for i := range uint64(readers) {
		first := 1 + i*step/3
		reader := f.logIn(monday, first)
		group.Go(func() {
			for i, got := range reader.Want(-1, fmt.Sprintf("A%d Z", first)) {
				if want := message(monday, first+uint64(i)); got != want {
					t.Errorf("got %.20q, want %.20q", got, want)
					return
				}
			}
			if reader.Next != readers*step+1 {
				t.Errorf("the session ended at %d", reader.Next)
			}
		})
		f.publish(step)
	}
	f.Notify(true)
	f.begin(tuesday)
	f.publish(step)
	group.Wait()
	f.awaitOutcome(ended, readers)
}

// With no heartbeat to wake a reader, a lost wake-up would hang this.
func TestEachMessageWakesTheReader(t *testing.T) {
	f := newFixture(t, func(*Config) {})
	reader := f.logIn(current, 1)
	f.publish(1)
	reader.Want(1, "A1")
	for i := 0; i < 2000 && !t.Failed(); i++ {
		f.publish(1)
		reader.Want(1, "")
	}
}

func TestTheNextSessionIsAwaited(t *testing.T) {
	f := newFixture(t, func(*Config) {})
	f.publish(2)
	f.Notify(true)
	f.logIn(monday, 1).Want(-1, "A1 Z")
	f.await("the first reader to go", func(s Stats) bool { return len(s.Readers) == 0 })
	back, early := f.logIn(current, 1), f.logIn(tuesday, 3)
	f.await("both logins", func(Stats) bool {
		f.mutex.Lock()
		defer f.mutex.Unlock()
		return len(f.readers) == 2
	})
	f.begin(tuesday)
	f.publish(3)
	if got := append(back.Want(1, "A1"), early.Want(1, "A3")...); fmt.Sprint(got) != fmt.Sprint([]string{message(tuesday, 1), message(tuesday, 3)}) {
		t.Errorf("got %q", got)
	}
}

func TestLoginsWithoutAJournal(t *testing.T) {
	f := newFixture(t, impatient)
	f.publish(500)
	f.logIn(current, 0).Want(1, "A500")
	f.logIn(current, 1).Want(-1, "gone JS")
	f.logIn(current, 502).Want(-1, "ahead JS")
	f.logIn(friday, 1).Want(-1, "unavailable JS")

	abandoned := f.logIn(current, 500)
	abandoned.Want(1, "A500")
	f.begin(tuesday)
	if _, story := abandoned.Take(-1); story != "abandoned" && story != "unavailable" { // the latter if it saw the switch stall
		t.Errorf("a session without an end gives %q", story)
	}
	f.logIn(monday, 501).Want(-1, "abandoned JS")

	f.publish(3)
	f.Notify(true)
	f.begin(friday)
	f.logIn(tuesday, 4).Want(-1, "A4 Z")
	f.logIn(tuesday, 3).Want(-1, "gone JS")
	f.logIn(tuesday, 5).Want(-1, "ahead JS")
}

func TestReadersAreSentElsewhere(t *testing.T) {
	f := newFixture(t, impatient)
	f.publish(2)
	f.SetStalled("it has no leader")
	if got := f.logIn(current, 1).Want(-1, "A1 unavailable"); len(got) != 2 {
		t.Errorf("a stalled server gave %d of its 2 messages", len(got))
	}
	f.SetStalled("")

	reader := f.logIn(current, 2)
	reader.Want(1, "A2")
	f.Switch(mold.Session{}) // as for an untrusted replica
	f.publish(1)
	if got := append(reader.Want(-1, "unavailable"), f.logIn(monday, 1).Want(-1, "unavailable JS")...); len(got) > 0 {
		t.Errorf("an untrusted server gave %q", got)
	}

	f.Switch(monday)
	reader = f.logIn(current, 3)
	reader.Want(1, "A3")
	go func() { _ = f.stop() }()
	reader.Want(-1, "unavailable")
}

func TestAnUnreadableJournal(t *testing.T) {
	f := newFixture(t, withArchive(0, errors.New("bad sector")))
	f.publish(500)
	f.logIn(current, 1).Want(-1, "unavailable JS")
	f.awaitOutcome(archiveError, 1)
}

func TestHeartbeats(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.limits.heartbeat = time.Millisecond })
	reader := f.logIn(current, 1)
	for _, want := range "AHHH" {
		if kind, _ := reader.Packet(); kind != byte(want) {
			t.Fatalf("got %q, want %q", kind, want)
		}
	}
	_, _ = reader.Write(soup.Append(nil, soup.LogoutRequest, nil))
	reader.Want(-1, "")
	f.awaitOutcome(left, 1)
}

func TestSilenceIsDropped(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.limits.login, c.limits.silence = 200*time.Millisecond, 10*time.Millisecond })
	f.logIn(current, 1)
	souptest.Dial(t, f.address, nil)
	f.awaitOutcome(silent, 2)
}

func TestASlowReaderHoldsNobodyUp(t *testing.T) {
	const count = 40_000 // far more than sockets hold
	f := newFixture(t, func(c *Config) {
		withArchive(count+1, nil)(c)
		c.limits.write = 2 * time.Second
	})
	f.logIn(current, 1)
	f.publish(count)
	f.await("its lag to show", func(s Stats) bool { return len(s.Readers) == 1 && s.Readers[0].Behind > 0 || s.Outcomes[slow] > 0 })
	f.logIn(current, count-99).Want(100, fmt.Sprint("A", count-99))
	f.awaitOutcome(slow, 1)
}

func TestConnectionsAreBounded(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.MaxReaders = 1 })
	f.publish(1)
	idle := func(Stats) bool { return len(f.lobby) == 0 }
	first := f.logIn(current, 1)
	first.Want(1, "A1")
	f.logIn(current, 1).Want(-1, "busy JS")
	f.await("the lobby to empty", idle)
	waiting := souptest.Dial(t, f.address, nil)
	souptest.Dial(t, f.address, nil).Want(-1, "")
	f.awaitOutcome(soup.CauseBusy, 2)
	_, _ = first.Close(), waiting.Close()
	f.await("both to go", func(s Stats) bool { return idle(s) && len(s.Readers) == 0 })
	f.logIn(current, 1).Want(1, "A1")
}

func TestBadRequestsAndTheLog(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Passwords = map[string]string{"ann": "hunter2"} })
	login := func(username, password string) string {
		return string(soup.AppendLogin(nil, soup.Login{Username: username, Password: password, Next: 1}))
	}
	for request, want := range map[string]string{
		"GET /hunter2 HTTP/1.1\r\n\r\n": "malformed JA", "\x00\x00": "malformed JA", "\x00\x08Lhunter2": "malformed JA", "\x00\x08Uhunter2": "malformed JA",
		login("ann", "hunter3"): "denied JA", login("hunter", "ann"): "denied JA",
	} {
		souptest.Dial(t, f.address, []byte(request)).Want(-1, want)
	}
	f.publish(1)
	reader := souptest.Dial(t, f.address, []byte("\x00\x08+hunter2"+login("ANN", "Hunter2")))
	reader.Want(1, "A1")
	_, _ = reader.Write([]byte("\x00\x08Uhunter2"))
	reader.Want(-1, "malformed")
	if err := f.stop(); err != nil {
		t.Error(err)
	}
	if log := strings.ToLower(f.log.String()); strings.Contains(log, "hunter") || !strings.Contains(log, "username=ann") || strings.Count(log, "refused") != 6 {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestWhoMayLogIn(t *testing.T) {
	allow, passwords := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, map[string]string{"ann": "secret"}
	// For loopback, a listed address and another: whether a blank, a right and a wrong login pass.
	for want, config := range map[string]Config{
		"yyy nnn nnn": {}, "yyy yyy nnn": {Allow: allow}, "yyn nyn nyn": {Passwords: passwords}, "yyn nyn nnn": {Allow: allow, Passwords: passwords},
	} {
		got := ""
		for _, peer := range []string{"::1", "::ffff:192.0.2.7", "198.51.100.7"} {
			got += " "
			for _, login := range []soup.Login{{}, {Username: "Ann", Password: "SECRET"}, {Username: "ann"}} {
				_, denial := config.authorize(netip.MustParseAddr(peer), login)
				got += map[bool]string{true: "y", false: "n"}[denial == ""]
			}
		}
		if got[1:] != want {
			t.Errorf("%v and %v give %q, want %q", config.Allow, config.Passwords, got[1:], want)
		}
	}
}
