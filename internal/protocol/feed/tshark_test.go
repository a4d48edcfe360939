package feed_test

import (
	"bufio"
	"context"
	"encoding/hex"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/sequencer/rerequest"
)

func TestTsharkDecodesACapture(t *testing.T) {
	testenv.Root(t)
	tshark, dumpcap := testenv.Tool(t, "tshark"), testenv.Tool(t, "dumpcap")
	enterNamespace(t)

	session := mold.NewSession(time.Now().UnixNano(), mold.Session{})
	blocks := feed.AppendMembership(nil, feed.Membership{Change: feed.Joined, Client: 1})
	for i, flags := range []feed.Flags{feed.First, 0, feed.Last} {
		blocks = feed.AppendEvent(blocks, &feed.Event{Flags: flags, Client: 1, Number: uint64(i), Payload: make([]byte, i*600)})
	}
	var messages []string
	for message, rest, ok := mold.NextBlock(blocks); ok; message, rest, ok = mold.NextBlock(rest) {
		messages = append(messages, hex.EncodeToString(message))
	}
	line := func(first, count int, data ...string) string {
		return fmt.Sprintf("%s\t%d\t%d\t%s\t\t", session, first, count, strings.Join(data, ","))
	}
	want := []string{
		line(1, 3, messages[:3]...), line(4, 1, messages[3]), line(5, 0), line(5, mold.EndOfSession),
		line(2, 2), line(2, 2, messages[1:3]...),
	}

	file := filepath.Join(t.TempDir(), "feed.pcapng")
	capture := startCapture(t, dumpcap, file, len(want))
	publish(t, session, blocks)
	askAgain(t, session, blocks)
	if err := capture.Wait(); err != nil {
		t.Fatal("dumpcap: ", err)
	}

	args := []string{"-n", "-r", file, "-d", "udp.port==7410,moldudp64", "-d", "udp.port==7402,moldudp64", "-T", "fields"}
	for _, field := range []string{"moldudp64.session", "moldudp64.sequence", "moldudp64.count", "moldudp64.msgdata", "_ws.malformed", "_ws.expert"} {
		args = append(args, "-e", field)
	}
	out, err := exec.Command(tshark, args...).Output()
	// tshark remarks on any bare header with a count, which is no error: it cannot tell a
	// request from the end of a session.
	decoded := strings.ReplaceAll(string(out), "Expert Info (Comment/Comment): Number of Requested Messages", "")
	if got := strings.Split(strings.TrimSuffix(decoded, "\n"), "\n"); err != nil || !slices.Equal(got, want) {
		t.Errorf("tshark: %v\n got %q\nwant %q", err, got, want)
	}
}

// enterNamespace gives the test's thread, which ends with it, a network of its own.
func enterNamespace(t *testing.T) {
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		testenv.Missing(t, "needs a network namespace: "+err.Error())
	}
	if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}); err != nil {
		t.Fatal(err)
	}
}

func startCapture(t *testing.T, dumpcap, file string, packets int) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	capture := exec.CommandContext(ctx, dumpcap, "-q", "-i", "lo", "-f", "udp", "-c", fmt.Sprint(packets), "-w", file)
	stderr, err := capture.StderrPipe()
	if err == nil {
		err = capture.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	// dumpcap names its file once it is capturing.
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		if strings.HasPrefix(lines.Text(), "File:") {
			return capture
		}
		t.Log(lines.Text())
	}
	t.Fatal("dumpcap did not start: ", capture.Wait())
	return nil
}

func publish(t *testing.T, session mold.Session, blocks []byte) {
	// The source address picks the interface.
	conn, err := net.DialUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, &net.UDPAddr{IP: net.IPv4(239, 77, 0, 1), Port: 7410})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	var packer feed.Packer
	buffer := make([]byte, mold.MaxPacket)
	for packer.Reset(session, 1, blocks); packer.More(); {
		write(t, conn, buffer[:packer.Next(buffer)])
	}
	write(t, conn, mold.AppendHeartbeat(nil, session, packer.Number()))
	write(t, conn, mold.AppendEndOfSession(nil, session, packer.Number()))
}

func askAgain(t *testing.T, session mold.Session, blocks []byte) {
	history := feed.NewHistory(0, 1)
	history.Append(1, 4, blocks)
	server, err := rerequest.Listen(rerequest.Config{Session: session, History: history})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server.LocalAddr()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	write(t, conn, mold.AppendHeader(nil, mold.Header{Session: session, First: 2, Count: 2}))
}

func write(t *testing.T, conn net.Conn, packet []byte) {
	if _, err := conn.Write(packet); err != nil {
		t.Fatal(err)
	}
}
