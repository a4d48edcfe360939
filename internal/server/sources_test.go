package server

import (
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
)

// daemon starts a time daemon, which its settings or arguments must keep from steering the clock.
func (s *site) daemon(host *netlab.Host, name, settings string, args ...string) {
	file := filepath.Join(s.t.TempDir(), name+".conf")
	must(s.t, os.WriteFile(file, []byte(settings), 0o600))
	cmd := exec.Command(testenv.Tool(s.t, name), append(args, "-f", file)...)
	var output strings.Builder
	cmd.Stdout, cmd.Stderr = &output, &output
	must(s.t, host.Start(cmd))
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if s.t.Failed() {
			s.t.Logf("%s said:\n%s", name, &output)
		}
	})
}

func (s *site) ptp4l(host *netlab.Host, settings string) (socket string) {
	socket = filepath.Join(s.socketDir(), "ptp4l")
	common := "[global]\nfree_running 1\ntime_stamping software\nlogSyncInterval -4\nlogAnnounceInterval -3\nlogMinDelayReqInterval -4\n"
	s.daemon(host, "ptp4l", common+"uds_address "+socket+"\n"+settings, "-m", "-q", "-i", host.Interface)
	return socket
}

// socketDir is short enough for a socket's path, and private, as chronyd demands.
func (s *site) socketDir() string {
	dir, err := os.MkdirTemp("", "tommy")
	must(s.t, err)
	s.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *site) await(what string, holds func() bool) {
	s.t.Helper()
	for !holds() {
		if time.Sleep(20 * time.Millisecond); s.ctx.Err() != nil {
			s.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// wantCorrection waits until client 1's events are corrected by about this much. All hosts
// share one clock, so any correction is one that the test put into the daemon's measurements.
func (s *site) wantCorrection(settings client.SenderConfig, want time.Duration, stamps string) {
	var sender *client.Sender
	var err error
	settings.Client = 1
	s.await("the daemon's socket", func() bool {
		sender, err = s.dialWith(settings)
		return err == nil || !strings.Contains(err.Error(), "cannot read")
	})
	must(s.t, err)
	subscriber := s.subscribe()
	s.await(fmt.Sprint("a correction of ", want), func() bool {
		_, err := sender.Send(s.ctx, nil)
		must(s.t, err)
		batch, err := subscriber.Next(s.ctx)
		must(s.t, err)
		event := batch.Events[0]
		return !event.Uncertain && (time.Duration(event.Corrected-event.Timestamp)-want).Abs() < 200*time.Microsecond
	})
	if got := s.server.clocks.estimates(nil); len(got) != 1 || got[0].Stamps != stamps {
		s.t.Fatalf("the estimates are %+v, want one from %s stamps", got, stamps)
	}
}

func withSource(t *testing.T, source string) *site {
	t.Parallel()
	return onVethWith(t, fmt.Sprintf("[[client]]\nid = 1\nsource = %q\n", source), false, set("clocks.refresh", "50ms"))
}

func TestStockPTP4LAnswersTheProbes(t *testing.T) {
	s := withSource(t, "ptp4l")
	// These make the daemon's stamps read 3 ms ahead in both directions.
	socket := s.ptp4l(s.lab.Client, "delay_mechanism P2P\ningressLatency -3000000\negressLatency 3000000\n")
	s.wantCorrection(client.SenderConfig{}, -3*time.Millisecond, "software")
	if _, err := s.dialWith(client.SenderConfig{Client: 1, TimeDaemon: "ptp4l:" + socket}); err == nil || !strings.Contains(err.Error(), `source = "reported"`) {
		t.Errorf("a daemon that the sequencer does not expect: %v", err)
	}
}

func TestClientReportsPTP4LCorrections(t *testing.T) {
	s := withSource(t, "reported")
	// The master's stamps read 3 ms ahead, so the client finds itself behind.
	s.ptp4l(s.lab.Server, "priority1 1\ningressLatency -3000000\negressLatency 3000000\n")
	socket := s.ptp4l(s.lab.Client, "slaveOnly 1\n")
	s.wantCorrection(client.SenderConfig{TimeDaemon: "ptp4l:" + socket}, 3*time.Millisecond, "reported")
}

func TestClientReportsChronydCorrections(t *testing.T) {
	s := withSource(t, "reported")
	start := func(host *netlab.Host, settings string) (socket string) {
		dir := s.socketDir()
		socket = filepath.Join(dir, "chronyd.sock")
		s.daemon(host, "chronyd", fmt.Sprintf("pidfile %s/pid\nbindcmdaddress %s\n%s", dir, socket, settings), "-x", "-d", "-u", "root")
		return socket
	}
	start(s.lab.Server, "local stratum 1\nallow\n")
	// A positive offset is added to the server's time, so the client finds itself behind.
	socket := start(s.lab.Client, fmt.Sprintf("server %s minpoll -4 maxpoll -4 offset 0.003\n", s.lab.Server.IPv4))
	s.wantCorrection(client.SenderConfig{TimeDaemon: "chronyd:" + socket}, 3*time.Millisecond, "reported")

	// Client 2 answers probes, which find the truth. They set its clock, and the daemon raises a warning.
	_, err := s.dialWith(client.SenderConfig{Client: 2, TimeDaemon: "chronyd:" + socket})
	must(t, err)
	s.await("a bound and a warning", func() bool {
		shown := s.server.status()
		probed := shown.Clients[len(shown.Clients)-1]
		return probed.ID == 2 && probed.Bound != nil && probed.Bound.Low <= -probed.Offset && -probed.Offset <= probed.Bound.High &&
			strings.Contains(shown.Text(0), "client 2's path may be asymmetric: its time daemon puts its offset")
	})
	if reported := s.server.status().Clients[0]; reported.Bound != nil || reported.Asymmetry != "" {
		t.Errorf("a client that is not probed: %+v", reported)
	}
	if _, err := s.dialWith(client.SenderConfig{Client: 1}); err == nil || !strings.Contains(err.Error(), "TimeDaemon") {
		t.Errorf("no daemon where the sequencer expects one: %v", err)
	}
}

func TestHardwareStampsThatCannotBeHadAreAnError(t *testing.T) {
	settings, err := config.Load("", set("listen", "127.0.0.1:0"), set("clocks.timestamping", "hardware"), set("journal.dir", ""))
	must(t, err)
	if _, err := Open(settings, slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), "hardware") || !strings.Contains(err.Error(), "lo") {
		t.Fatalf("got %v", err)
	}
}
