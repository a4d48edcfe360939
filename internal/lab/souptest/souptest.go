// Package souptest is a bare SoupBinTCP reader, for tests that want to see each packet.
package souptest

import (
	"fmt"
	"net"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
)

const patience = time.Minute

// Reader is one connection, which is closed at the end of the test.
type Reader struct {
	net.Conn
	Session mold.Session // once accepted
	Next    uint64

	t  testing.TB
	in *soup.Reader
}

// Dial connects, in the calling goroutine, and sends some bytes.
func Dial(t testing.TB, address string, request []byte) *Reader {
	t.Helper()
	conn, err := net.DialTimeout("tcp", address, patience)
	if err != nil {
		t.Fatal(err)
	}
	return Over(t, conn, request)
}

// Over is Dial for a connection that is already made.
func Over(t testing.TB, conn net.Conn, request []byte) *Reader {
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, _ = conn.Write(request) // a failure shows in what is read
	return &Reader{Conn: conn, t: t, in: soup.NewReader(conn, soup.MaxPacket)}
}

// LogIn is Dial with a login request.
func LogIn(t testing.TB, address string, session mold.Session, next uint64) *Reader {
	t.Helper()
	return Dial(t, address, soup.AppendLogin(nil, soup.Login{Session: session, Next: next}))
}

// Packet returns the next packet, or type 0 once the connection is over. It answers heartbeats.
func (r *Reader) Packet() (kind byte, payload []byte) {
	kind, payload, _ = r.in.Next()
	switch kind {
	case soup.LoginAccepted:
		var err error
		if r.Session, r.Next, err = soup.ParseAccepted(payload); err != nil {
			r.t.Error(err)
		}
	case soup.SequencedData:
		r.Next++
	case soup.ServerHeartbeat:
		_, _ = r.Write(soup.Append(nil, soup.ClientHeartbeat, nil))
	}
	return kind, payload
}

// Take returns the messages that come until there are so many, or the connection is over. The
// story has the other packets but heartbeats, as in "A1 Z" or "gone JS".
func (r *Reader) Take(count int) (messages []string, story string) {
	for len(messages) != count {
		switch kind, payload := r.Packet(); kind {
		case 0:
			_ = r.Close()
			count = len(messages)
		case soup.SequencedData:
			messages = append(messages, string(payload))
		case soup.LoginAccepted:
			story += fmt.Sprint(" A", r.Next)
		case soup.Debug:
			cause, _ := soup.ParseCause(payload)
			story += " " + cause
		case soup.ServerHeartbeat:
		default:
			story += fmt.Sprintf(" %c%s", kind, payload)
		}
	}
	return messages, story[min(1, len(story)):]
}

// Want reads as Take does, and fails the test unless it gets this story. A count below 0 reads all.
func (r *Reader) Want(count int, story string) []string {
	r.t.Helper()
	messages, got := r.Take(count)
	if got != story || count >= 0 && len(messages) != count {
		r.t.Errorf("got %q and %d messages, want %q and %d", got, len(messages), story, count)
	}
	return messages
}
