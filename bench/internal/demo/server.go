package demo

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	serverPatience = 10 * time.Second
	logTail        = 2048
)

// ports are the addresses that a sequencer listens on.
type ports struct {
	Listen    netip.AddrPort `json:"listen"`
	Probe     netip.AddrPort `json:"probe"`
	Rerequest netip.AddrPort `json:"rerequest"`
}

// server is `tommy serve`, running as a child process.
type server struct {
	// What it announced when it was ready.
	ports
	Datapath string `json:"datapath"`
	Mode     string `json:"mode"`
	Session  string `json:"session"`

	cmd    *exec.Cmd
	log    tail
	killed bool
	exited chan struct{}
	err    error // how it ended; valid once exited is closed
}

// start runs the server with an index, on some ports.
func (d *demo) start(ctx context.Context, index int, on ports) (*server, error) {
	at := d.site.servers[index]
	return startServer(ctx, at, append([]string{
		"serve", "--datapath", d.load.Datapath, "--interface", at.link, "--keys", d.load.Keys,
		"--feed", d.published[feedA].String(), "--feed", d.published[feedB].String(), "--journal", d.journalDir(index),
		"--listen", on.Listen.String(), "--probe-listen", on.Probe.String(), "--rerequest-listen", on.Rerequest.String(),
		"--http", "127.0.0.1:0", "--rerequest-allow", netip.PrefixFrom(d.site.client, d.site.client.BitLen()).String(),
	}, d.replicaArguments(index)...))
}

func (d *demo) journalDir(index int) string {
	return filepath.Join(d.load.Keys, fmt.Sprint("journal-", index+1))
}

// startServer runs this program with some arguments, and waits until it says that it is ready.
func startServer(ctx context.Context, at host, arguments []string) (*server, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	s := &server{cmd: exec.Command(program, arguments...), exited: make(chan struct{})}
	// In its own process group it does not see the terminal's Ctrl-C: the demo ends it, last.
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	s.cmd.Stderr = &s.log
	stdout, err := s.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := at.start(s.cmd); err != nil {
		return nil, fmt.Errorf("start the sequencer: %w", err)
	}
	firstLine := make(chan []byte, 1)
	go s.attend(stdout, firstLine)

	select {
	case line := <-firstLine:
		if err = json.Unmarshal(line, s); err == nil {
			return s, nil
		}
		err = errors.New("the sequencer did not start")
	case <-time.After(serverPatience):
		err = fmt.Errorf("the sequencer was not ready within %v", serverPatience)
	case <-ctx.Done():
		err = ctx.Err()
	}
	return nil, errors.Join(err, s.stop())
}

func (s *server) attend(stdout io.Reader, firstLine chan<- []byte) {
	line, _ := bufio.NewReader(stdout).ReadBytes('\n') // a broken line fails to parse
	firstLine <- line
	_, _ = io.Copy(io.Discard, stdout)
	s.err = s.cmd.Wait()
	close(s.exited)
}

// stop has the server drain and end its feed. It returns an error unless it ended well.
func (s *server) stop() error {
	_ = s.cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	select {
	case <-s.exited:
	case <-time.After(serverPatience):
		_ = s.cmd.Process.Kill()
		<-s.exited
	}
	if s.err != nil {
		return fmt.Errorf("the sequencer ended with %w; its log ends:\n%s", s.err, strings.TrimSpace(string(s.log)))
	}
	return nil
}

// kill ends the server with no chance to tidy up. That is then no failure for stop to report.
func (s *server) kill() {
	_ = s.cmd.Process.Kill() // it may have ended already
	<-s.exited
	s.err, s.killed = nil, true
}

// died reports whether the server has ended, other than by kill.
func (s *server) died() bool {
	select {
	case <-s.exited:
		return !s.killed
	default:
		return false
	}
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-logTail):]
	return len(p), nil
}
