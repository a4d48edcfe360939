package clustertest

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/souptest"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
	"example.com/tommy/internal/server/monitor"
)

func TestEveryReplicaServesSoup(t *testing.T) {
	const events = 50
	s := newFixture(t, "")
	address := func(replica int) string { return netip.AddrPortFrom(s.server(replica).Host.IPv4, 7405).String() }
	for _, replica := range founders {
		server := s.server(replica)
		server.Flags = append(server.Flags, "--soup-listen", address(replica), "--soup-allow", s.rig.Client.IPv4.String())
	}
	logInFrom := func(do func(func() error) error, replica int, session mold.Session) *souptest.Reader {
		var conn net.Conn
		s.must(do(func() (err error) {
			conn, err = net.Dial("tcp", address(replica))
			return err
		}))
		return souptest.Over(t, conn, soup.AppendLogin(nil, soup.Login{Session: session, Next: 1}))
	}
	logIn := func(replica int, session mold.Session) *souptest.Reader {
		return logInFrom(s.rig.Client.Do, replica, session)
	}
	s.start(founders...)
	leader := s.leader()
	sender := s.dial(t.Context())
	defer sender.Close()
	for range events {
		_, err := sender.Send(t.Context(), []byte("buy"))
		s.must(errors.Join(err, sender.Flush(t.Context())))
	}
	var readers []*souptest.Reader
	var feeds [][]string
	for i, replica := range founders {
		readers = append(readers, logIn(replica, mold.Session{}))
		feeds = append(feeds, readers[i].Want(events, "A1"))
	}
	logInFrom(s.server(spare).Host.Do, 1, mold.Session{}).Want(-1, "denied JA")
	s.await(func() error { // a new cluster takes a moment to reach format 2
		_, err := s.tommy("session", "end", "--journal", s.server(leader).Journal.Path(""))
		return err
	})
	for i, reader := range readers {
		if feeds[i] = append(feeds[i], reader.Want(-1, "Z")...); !slices.Equal(feeds[i], feeds[0]) {
			t.Errorf("replica %d gave other messages", founders[i])
		}
	}
	session := readers[0].Session
	awaitSession := func(replica int) {
		s.await(func() error {
			got, story := logIn(replica, session).Take(-1)
			return rig.Unless(story == "A1 Z" && slices.Equal(got, feeds[0]), "replica %d gives %q and %d messages", replica, story, len(got))
		})
	}

	// A replica that is left alone must not pass for a quiet market.
	alone := logIn(1, mold.Session{})
	if kind, _ := alone.Packet(); kind != soup.LoginAccepted {
		t.Fatalf("the next session begins with %q", kind)
	}
	s.stop(syscall.SIGKILL, 2, 3)
	alone.Want(-1, "unavailable")
	awaitSession(1)

	s.stop(syscall.SIGKILL, 1)
	s.must(os.Chmod(s.server(1).Journal.Path("seal"), 0o600)) // as a restore would
	s.start(1)
	s.awaitTrouble(1, monitor.Untrusted, false)
	logIn(1, session).Want(-1, "unavailable JS")
	s.start(2, 3)
	awaitSession(1)
}
