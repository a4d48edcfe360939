package server

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"example.com/tommy/internal/server/monitor"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/audit"
)

func TestChronydsOffsetFromUTCReachesTheAudit(t *testing.T) {
	t.Parallel()
	sockets, dir := (&site{t: t}).socketDir(), t.TempDir()
	socket := filepath.Join(sockets, "chronyd.sock")
	s := onVethWith(t, "", false, set("clocks.time_daemon", "chronyd:"+socket), set("journal.dir", dir), set("clocks.refresh", "50ms"))
	exports := func(line string) bool { // its HTTP port is inside the namespace
		page := httptest.NewRecorder()
		monitor.Metrics(s.server.observe).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
		return strings.Contains(page.Body.String(), "\n"+line)
	}
	s.await("the metric of a daemon that is missing", func() bool { return exports("tommy_utc_known 0") })
	s.dial(1)

	s.daemon(s.lab.Client, "chronyd", fmt.Sprintf("pidfile %s/source\nbindcmdaddress /\nlocal stratum 1\nallow\n", sockets), "-x", "-d", "-u", "root")
	// The source seems 30 ms ahead, which chronyd knows and, with -x, never corrects.
	const ahead = 30_000_000
	settings := fmt.Sprintf("pidfile %s/pid\nbindcmdaddress %s\nserver %s minpoll -4 maxpoll -4 offset 0.03\n", sockets, socket, s.lab.Client.IPv4)
	s.daemon(s.lab.Server, "chronyd", settings, "-x", "-d", "-u", "root")
	s.await("a reading that is close, and holds the truth", func() bool {
		got := s.server.utc.latest.Load()
		return got.Known() && got.Error < ahead/10 && max(got.Offset-ahead, ahead-got.Offset) <= got.Error
	})
	if !exports("tommy_utc_known 1") || !exports("tommy_utc_offset_seconds 0.0") {
		t.Error("the metrics lack the reading")
	}

	var clocks []*audit.UTCClock
	s.await("a bound for the client in the audit", func() bool {
		report, err := audit.Check(s.ctx, journal.Dir(dir), nil)
		must(t, err)
		clocks = report.UTC.Clocks
		return len(clocks) == 2 && clocks[1].Worst > 0
	})
	if own, client := clocks[0], clocks[1]; own.Unknown == 0 || own.Within+client.Within > 0 || own.Worst < ahead || client.Worst < ahead {
		t.Errorf("the sequencer has %+v, and the client %+v", own, client)
	}
}
