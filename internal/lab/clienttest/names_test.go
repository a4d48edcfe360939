package clienttest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

// spawnWithHosts runs tommy on the clients' host, with the rig's file "hosts" as its /etc/hosts.
func (s *site) spawnWithHosts(args ...string) *rig.Process {
	const script = `mount --bind "$0" /etc/hosts && exec "$@"`
	p, err := s.Spawn(s.Client, testenv.Tool(s.t, "unshare"), append([]string{"--mount", "sh", "-c", script, s.Path("hosts"), s.Program}, args...)...)
	must(s.t, err)
	return p
}

func (s *site) name(address netip.Addr) {
	must(s.t, os.WriteFile(s.Path("hosts"), fmt.Appendf(nil, "%s sequencer.test\n", address), 0o600))
}

// awaitLine reads a process's output up to a line that holds some text.
func (s *site) awaitLine(p *rig.Process, text string) {
	s.t.Helper()
	defer context.AfterFunc(s.ctx, func() { _ = p.Cmd.Process.Kill() })()
	for line := ""; !strings.Contains(line, text); {
		var err error
		if line, err = p.Stdout.ReadString('\n'); err != nil {
			s.t.Fatalf("no line with %q: %v; its log: %s", text, err, &p.Log)
		}
	}
}

func TestSenderFollowsAName(t *testing.T) {
	s := newSite(t, "udp")
	must(t, rig.Start(s.ctx, s.server))
	s.name(s.server.Host.IPv4)
	send := s.spawnWithHosts("send", "--timeout=30s", "--probe-port=7319", fmt.Sprint("--server=sequencer.test:", s.server.Listen.Port()))
	listen, err := s.Spawn(s.Client, s.Program, "listen", "--from=1", "--interface", s.Client.Interface, "--feed", s.Feeds[0].String(), "--rerequest", s.server.Rerequest.String())
	must(t, err)
	fmt.Fprintln(send.Stdin, "before")
	s.awaitLine(listen, `#1  "before"`)
	err = s.Client.Do(func() error { _, err := net.ListenPacket("udp4", ":7319"); return err })
	if !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("the probe port is not taken: %v", err)
	}

	s.server.Kill()
	s.server.Host = s.spare
	for _, address := range []*netip.AddrPort{&s.server.Listen, &s.server.Probe, &s.server.Rerequest} {
		*address = netip.AddrPortFrom(s.spare.IPv4, address.Port())
	}
	must(t, rig.Start(s.ctx, s.server))
	s.name(s.spare.IPv4)
	fmt.Fprintln(send.Stdin, "after")
	s.awaitLine(listen, `#2  "after"`)
	must(t, errors.Join(send.Stdin.Close(), send.Wait()))
}

func TestSubscriberFollowsAName(t *testing.T) {
	s := newSite(t, "udp")
	must(t, rig.Start(s.ctx, s.server))
	sender := s.dial()
	_, err := sender.Send(s.ctx, []byte("missed"))
	must(t, errors.Join(err, sender.Flush(s.ctx)))

	// The name moves once a request has come to its old address.
	var old net.PacketConn
	port := s.server.Rerequest.Port()
	must(t, s.spare.Do(func() (err error) { old, err = net.ListenPacket("udp4", fmt.Sprint(":", port)); return err }))
	defer old.Close()
	s.name(s.spare.IPv4)
	listen := s.spawnWithHosts("listen", "--from=1", "--gap-timeout=30s", "--interface", s.Client.Interface, "--feed", s.Feeds[0].String(), fmt.Sprint("--rerequest=sequencer.test:", port))
	must(t, old.SetDeadline(time.Now().Add(patience)))
	_, _, err = old.ReadFrom(make([]byte, 64))
	must(t, err)
	s.name(s.server.Host.IPv4)
	s.awaitLine(listen, `"missed"`)
}
