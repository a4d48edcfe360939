package rig

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"example.com/tommy/internal/lab/netlab"
)

const (
	logKept  = 1 << 20
	logShown = 2048
)

// Process is a program that runs on a host. It dies with the rig, and with this process.
type Process struct {
	Cmd    *exec.Cmd
	Stdin  io.WriteCloser
	Stdout *bufio.Reader
	Log    Log // its standard error

	name   string // for errors
	killed bool
	ended  chan struct{}
	err    error // how it ended; valid once ended is closed
}

// Spawn starts a program on a host.
func (r *Rig) Spawn(host *netlab.Host, program string, args ...string) (*Process, error) {
	// Unlike Cmd.StdoutPipe, this pipe can still be read once the process has ended.
	stdout, sink, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer sink.Close()
	r.Defer(stdout.Close)
	p := &Process{Cmd: exec.Command(program, args...), Stdout: bufio.NewReader(stdout), name: filepath.Base(program), ended: make(chan struct{})}
	// In its own process group it does not see the terminal's Ctrl-C, so its owner can end it last.
	p.Cmd.Stdout, p.Cmd.Stderr, p.Cmd.SysProcAttr = sink, &p.Log, &syscall.SysProcAttr{Setpgid: true}
	if p.Stdin, err = p.Cmd.StdinPipe(); err == nil {
		err = host.Start(p.Cmd)
	}
	if err != nil {
		return nil, err
	}
	go func() {
		p.err = p.Cmd.Wait()
		close(p.ended)
	}()
	r.Defer(func() error { p.Kill(); return nil })
	return p, nil
}

// Run runs a program on a host to its end, and returns its output.
func (r *Rig) Run(ctx context.Context, host *netlab.Host, program string, args ...string) ([]byte, error) {
	var log bytes.Buffer
	var output []byte
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr, cmd.SysProcAttr = &log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := host.Do(func() (err error) { output, err = cmd.Output(); return err }); err != nil {
		return output, fmt.Errorf("%s %s: %w: %s", filepath.Base(program), strings.Join(args, " "), err, &log)
	}
	return output, nil
}

// Generate runs 'tommy gen --json' from the clients' host against the servers, and returns its report.
func (r *Rig) Generate(ctx context.Context, flags ...string) ([]byte, error) {
	args := append([]string{"gen", "--json", "--server", strings.Join(r.Sequencers(), ","), "--datapath", r.Datapath}, r.keyFlags()...)
	return r.Run(ctx, r.Client, r.Program, append(args, flags...)...)
}

// Wait waits for the end of the process. It returns an error unless it ended well or by Kill.
func (p *Process) Wait() error {
	if <-p.ended; p.err == nil || p.killed {
		return nil
	}
	log := p.Log.String()
	return fmt.Errorf("%s ended with %w; its log ends:\n%s", p.name, p.err, strings.TrimSpace(log[max(0, len(log)-logShown):]))
}

// Stop sends SIGTERM and waits. A process that outlasts Patience is killed, which is an error.
func (p *Process) Stop() error {
	_ = p.Cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	defer time.AfterFunc(Patience, func() { _ = p.Cmd.Process.Kill() }).Stop()
	return p.Wait()
}

// Kill ends the process as kill -9 does, and waits.
func (p *Process) Kill() {
	p.killed = p.killed || !errors.Is(p.Cmd.Process.Kill(), os.ErrProcessDone)
	<-p.ended
}

// Died reports whether the process has ended, other than by Kill.
func (p *Process) Died() bool {
	select {
	case <-p.ended:
		return !p.killed
	default:
		return false
	}
}

// Log keeps the last megabyte that is written to it. It may be read meanwhile.
type Log struct {
	mu   sync.Mutex
	text []byte
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text = append(l.text, p...)
	l.text = l.text[max(0, len(l.text)-logKept):]
	return len(p), nil
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return string(l.text)
}
