package python_test

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/server"
)

const patience = 30 * time.Second

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for", what)
		}
	}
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
	dir                      string
	ingress, feed, rerequest *link
	goFeed                   string
	info                     server.Info
	stop                     func()
}

func newSite(t *testing.T) *site {
	s := &site{dir: t.TempDir(), ingress: newLink(t), feed: newLink(t), rerequest: newLink(t)}
	free := listen(t)
	s.goFeed = free.LocalAddr().String()
	check(t, free.Close())
	check(t, os.Mkdir(filepath.Join(s.dir, "keys"), 0o700))
	for _, id := range []string{"1", "2"} {
		check(t, os.WriteFile(s.key(id), []byte(strings.Repeat(id, 64)+"\n"), 0o600))
	}
	s.start(t)
	return s
}

func (s *site) key(id string) string { return filepath.Join(s.dir, "keys", id+".key") }

func (s *site) start(t *testing.T) {
	path := filepath.Join(s.dir, "tommy.toml")
	check(t, os.WriteFile(path, []byte(`listen = "127.0.0.1:0"
		http = "127.0.0.1:0"
		keys = "keys"
		journal.dir = "journal"
		limits.buffer = "16KiB"
		clocks.max_uncertainty = "50ms"
		ordering.max_hold = "250ms"
		feed.destinations = ["`+s.feed.address()+`", "`+s.goFeed+`"]`), 0o600))
	settings, err := config.Load(path)
	check(t, err)
	sequencer, err := server.Open(settings, slog.New(slog.DiscardHandler))
	check(t, err)
	s.info = sequencer.Info()
	s.ingress.aimAt(s.info.Listen)
	s.rerequest.aimAt(s.info.Rerequest)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- sequencer.Run(ctx, func() {}) }()
	s.stop = sync.OnceFunc(func() { cancel(); check(t, <-ended) })
	t.Cleanup(s.stop)
}

func (s *site) sender(t *testing.T, args ...string) *program {
	port := strconv.Itoa(s.ingress.conn.LocalAddr().(*net.UDPAddr).Port)
	return python(t, append([]string{"sender.py", "--port", port, "--client", "1", "--key", s.key("1")}, args...)...)
}

// output may be read while a program writes it.
type output struct {
	mutex sync.Mutex
	text  bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	return o.text.String()
}

type program struct {
	cmd            *exec.Cmd
	stdin          io.WriteCloser
	stdout, stderr output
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
