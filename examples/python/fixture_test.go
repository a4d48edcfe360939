package python_test

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

const patience = 30 * time.Second

// programDir is where the tests build tommy.
var programDir string

func TestMain(m *testing.M) {
	var err error
	if programDir, err = os.MkdirTemp("", "tommy-test-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(programDir)
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	check(t, rig.Await(t.Context(), patience, 2*time.Millisecond, func() error { return rig.Unless(condition(), "timed out waiting for %s", what) }))
}

// link stands between one peer and a target that may move, and loses every fifth datagram each way.
type link struct {
	conn   *net.UDPConn
	target atomic.Value
}

func listen(t *testing.T) *net.UDPConn {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func newLink(t *testing.T) *link {
	l := &link{conn: listen(t)}
	l.target.Store(netip.AddrPort{})
	go func() {
		var peer netip.AddrPort
		seen := map[netip.AddrPort]int{}
		buffer := make([]byte, 2048)
		for {
			n, from, err := l.conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			to := l.target.Load().(netip.AddrPort)
			if from == to {
				to = peer
			} else {
				peer = from
			}
			if seen[from]++; seen[from]%5 != 0 {
				_, _ = l.conn.WriteToUDPAddrPort(buffer[:n], to)
			}
		}
	}()
	return l
}

func (l *link) address() string      { return l.conn.LocalAddr().String() }
func (l *link) aimAt(address string) { l.target.Store(netip.MustParseAddrPort(address)) }

// site is a sequencer with keys for clients 1 and 2, which Python reaches only through lossy links.
type site struct {
	*rig.Rig
	sequencer                *rig.Server
	ingress, feed, rerequest *link
	goFeed                   netip.AddrPort
}

func newSite(t *testing.T) *site {
	r, err := rig.New(rig.Config{Program: testenv.Build(t, programDir), Servers: 1, Clients: 2, Settings: `
		limits.buffer = "16KiB"
		clocks.max_uncertainty = "50ms"
		ordering.max_hold = "250ms"`})
	check(t, err)
	t.Cleanup(func() { check(t, r.Close()) })
	s := &site{Rig: r, sequencer: r.Servers[0], ingress: newLink(t), feed: newLink(t), rerequest: newLink(t), goFeed: r.Feeds[0]}
	r.Feeds = []netip.AddrPort{netip.MustParseAddrPort(s.feed.address()), s.goFeed}
	s.start(t)
	t.Cleanup(func() { check(t, s.sequencer.Stop()) })
	return s
}

func (s *site) key(id string) string { return filepath.Join(s.Keys, id+".key") }

func (s *site) start(t *testing.T) {
	check(t, rig.Start(t.Context(), s.sequencer))
	s.ingress.aimAt(s.sequencer.Listen.String())
	s.rerequest.aimAt(s.sequencer.Rerequest.String())
}

func (s *site) sender(t *testing.T, args ...string) *program {
	port := strconv.Itoa(s.ingress.conn.LocalAddr().(*net.UDPAddr).Port)
	return python(t, append([]string{"sender.py", "--port", port, "--client", "1", "--key", s.key("1")}, args...)...)
}

type program struct {
	cmd            *exec.Cmd
	stdin          io.WriteCloser
	stdout, stderr rig.Log
}

// python runs with -S, which leaves only the standard library to import.
func python(t *testing.T, args ...string) *program {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	p := &program{cmd: exec.CommandContext(ctx, testenv.Tool(t, "python3"), append([]string{"-B", "-S"}, args...)...)}
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	var err error
	p.stdin, err = p.cmd.StdinPipe()
	check(t, err)
	check(t, p.cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = p.cmd.Wait()
		if t.Failed() {
			t.Logf("%s said:\n%s", args[0], p.stderr.String())
		}
	})
	return p
}

func (p *program) write(t *testing.T, lines ...string) {
	t.Helper()
	_, err := io.WriteString(p.stdin, strings.Join(lines, "\n")+"\n")
	check(t, err)
}

func (p *program) awaitLine(t *testing.T, ending string) {
	t.Helper()
	await(t, ending, func() bool { return strings.Contains(p.stderr.String(), ending+"\n") })
}

// finish ends the input, and checks the exit code and the last words.
func (p *program) finish(t *testing.T, code int, says string) {
	t.Helper()
	_ = p.stdin.Close()
	_ = p.cmd.Wait()
	if got := p.cmd.ProcessState.ExitCode(); got != code || !strings.Contains(p.stderr.String(), says) {
		t.Fatalf("exit code %d, want %d with %q", got, code, says)
	}
}
