package server

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/lab/souptest"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/soup"
)

// overTCPAlone has no UDP feed, and so little memory that most messages come from the journal.
func overTCPAlone(t *testing.T, overrides ...config.Override) *site {
	return onLoopback(t, append(overrides, set("soup.listen", "127.0.0.1:0"), set("feed.destinations", []any{}), set("feed.offload", true),
		set("rerequest.memory", "64KiB"), set("journal.segment", "64KiB"))...)
}

func (s *site) logIn(session mold.Session, next uint64) *souptest.Reader {
	return souptest.LogIn(s.t, s.server.Info().Soup, session, next)
}

func (s *site) sendMany(sender *client.Sender, count int) {
	for range count {
		_, err := sender.Send(s.ctx, []byte(payloadOf(1, sender.Stats().Last+1)))
		must(s.t, err)
	}
	must(s.t, sender.Flush(s.ctx))
}

// wantEvents checks that the events among some messages are client 1's, from first to last.
func wantEvents(t *testing.T, messages []string, first, last uint64) {
	t.Helper()
	for _, message := range messages {
		if message[0] != 'E' {
			continue
		}
		if message[feed.EventOverhead-mold.LengthSize:] != payloadOf(1, first) {
			t.Fatalf("got %.70q, want event %d", message, first)
		}
		first++
	}
	if first != last+1 {
		t.Fatalf("the events end at %d, not %d", first-1, last)
	}
}

func TestSoupAcrossSessionsAndARestart(t *testing.T) {
	s := overTCPAlone(t)
	early, sender := s.logIn(mold.Session{}, 1), s.dial(1)
	live := make(chan []string)
	go func() { live <- early.Want(-1, "A1 Z") }()
	s.sendMany(sender, 1000)
	late := s.logIn(mold.Session{}, 1)
	start := late.Want(1, "A1")
	s.awaitMetric("tommy_soup_readers 2")
	if status := s.server.status(); len(status.SoupReaders) != 2 || !strings.Contains(status.Text(0), "readers over TCP: 2") {
		t.Errorf("the status is %+v", status)
	}

	s.sendMany(sender, 500)
	_, err := s.server.endSession()
	must(t, err)
	monday := <-live
	wantEvents(t, monday, 1, 1500)
	if !slices.Equal(append(start, late.Want(-1, "Z")...), monday) {
		t.Error("the late reader got other messages")
	}
	s.awaitMetric(`tommy_soup_connections_total{outcome="ended"} 2`)
	s.awaitMetric(fmt.Sprint("tommy_soup_messages_total ", 2*len(monday)))

	next := s.logIn(mold.Session{}, 1)
	s.sendMany(sender, 10)
	start = next.Want(1, "A1")
	must(t, sender.Close())
	go func() { live <- append(start, next.Want(-1, "Z")...) }()
	must(t, s.stop())
	tuesday := <-live
	wantEvents(t, tuesday, 1501, 1510)

	s.start()
	if !slices.Equal(s.logIn(early.Session, 700).Want(-1, "A700 Z"), monday[699:]) || !slices.Equal(s.logIn(next.Session, 1).Want(-1, "A1 Z"), tuesday) {
		t.Error("the earlier sessions differ after a restart")
	}
	s.logIn(early.Session, 0).Want(-1, fmt.Sprintf("A%d Z", len(monday)))
	s.logIn(early.Session, early.Next).Want(-1, fmt.Sprintf("A%d Z", early.Next))
	s.logIn(mold.NewSession(0, mold.Session{}), 1).Want(-1, "abandoned JS")
}

func TestSoupAddsNoAllocationToTheHotPath(t *testing.T) {
	s := onLoopback(t, set("soup.listen", "127.0.0.1:0"))
	reader, sender := s.logIn(mold.Session{}, 1), s.dial(1)
	s.sendMany(sender, 100)
	reader.Want(100, "A1")
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	before, _ := hotAllocations()
	for range 100 { // the reader has to be woken for each
		s.sendMany(sender, 1)
		reader.Want(1, "")
	}
	if after, where := hotAllocations(); after != before {
		t.Errorf("the hot path allocated %d times:\n%s", after-before, where)
	}
}

func TestSoupRejectsWhatRetentionHasDeleted(t *testing.T) {
	s := overTCPAlone(t, set("journal.retention", "128KiB"))
	s.sendMany(s.dial(1), 1000)
	s.await("message 1 to go", func() bool {
		reader := s.logIn(mold.Session{}, 1)
		defer reader.Close()
		_, story := reader.Take(1)
		return story == "gone JS"
	})
	session, err := mold.ParseSession(s.server.Info().Session)
	must(t, err)
	_, err = s.server.endSession()
	must(t, err)
	s.logIn(session, 1).Want(-1, "gone JS")
}

// tap keeps what a connection receives.
type tap struct {
	net.Conn
	received bytes.Buffer
}

func (c *tap) Read(p []byte) (int, error) { return io.TeeReader(c.Conn, &c.received).Read(p) }

func TestTsharkReadsSoup(t *testing.T) {
	tshark, text2pcap := testenv.Tool(t, "tshark"), testenv.Tool(t, "text2pcap")
	s := overTCPAlone(t)
	s.sendMany(s.dial(1), 40)
	conn, err := net.Dial("tcp", s.server.Info().Soup)
	must(t, err)
	tapped, login := &tap{Conn: conn}, soup.AppendLogin(nil, soup.Login{Username: "ann", Password: "secret", Next: 5})
	reader := souptest.Over(t, tapped, login)
	var messages []string
	for kind, payload := reader.Packet(); kind != soup.ServerHeartbeat && kind != 0; kind, payload = reader.Packet() {
		if kind == soup.SequencedData {
			messages = append(messages, string(payload))
		}
	}
	_, err = s.server.endSession()
	must(t, err)
	messages = append(messages, reader.Want(-1, "Z")...)

	// The acceptance is written alone. The rest is cut as Ethernet would cut it, so that packets share
	// segments and span them.
	dump := fmt.Sprintf("I 0000 % x\nO 0000 % x\n", login, tapped.received.Next(len(soup.AppendAccepted(nil, reader.Session, 5))))
	for segment := range slices.Chunk(tapped.received.Bytes(), 1448) {
		dump += fmt.Sprintf("O 0000 % x\n", segment)
	}
	file := filepath.Join(t.TempDir(), "soup.pcapng")
	convert := exec.Command(text2pcap, "-q", "-D", "-T", "50000,7405", "-", file)
	convert.Stdin = strings.NewReader(dump)
	must(t, convert.Run())
	out, err := exec.Command(tshark, "-n", "-r", file, "-d", "tcp.port==7405,soupbintcp", "--disable-protocol", "ouch", "-T", "pdml").Output()
	must(t, err)
	decoded := string(out)
	for _, want := range []string{
		"Login Request", "User Name: ann", "Requested sequence number: 5", "Login Accepted", "Session: " + reader.Session.String(),
		"Next sequence number: 5", "Sequence number: 5 (Calculated)", "Server Heartbeat", "End of Session",
	} {
		if !strings.Contains(decoded, want) {
			t.Errorf("tshark does not show %q", want)
		}
	}
	var got []string
	for _, match := range regexp.MustCompile(`name="soupbintcp.message".* value="(\w+)"`).FindAllStringSubmatch(decoded, -1) {
		message, err := hex.DecodeString(match[1])
		must(t, err)
		got = append(got, string(message))
	}
	if wantEvents(t, got, 4, 40); !slices.Equal(got, messages) || strings.Contains(decoded, "_ws.malformed") || strings.Contains(decoded, "_ws.expert") {
		t.Errorf("tshark shows %d messages of %d, or finds a fault", len(got), len(messages))
	}
}
