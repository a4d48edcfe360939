package monitoring_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/server"
)

// A cluster of one, with a journal and a named client, exports every metric.
const sequencerConfig = `
listen = "127.0.0.1:0"
http = "127.0.0.1:0"
feed.destinations = [%q]
journal.dir = "journal"
cluster = {replica = 1, peers = ["1=%s"], certificates = "."}

[[client]]
id = 1
name = "gateway"
`

const prometheusConfig = `
global: {scrape_interval: 200ms, evaluation_interval: 500ms}
rule_files: [%q]
scrape_configs:
  - job_name: tommy
    static_configs: [{targets: [%q]}]
`

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func writeConfig(t *testing.T, format string, args ...any) (dir, path string) {
	dir = t.TempDir()
	path = filepath.Join(dir, "config")
	must(t, os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600))
	return dir, path
}

// background runs work until the test ends.
func background(t *testing.T, work func(context.Context) error) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		if err := work(t.Context()); err != nil && t.Context().Err() == nil {
			t.Error(err)
		}
	})
}

func startSequencer(t *testing.T) server.Info {
	feed, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { feed.Close() })
	dir, path := writeConfig(t, sequencerConfig, feed.LocalAddr(), freeAddress(t))
	_, err = certs.Issue(dir, []int{1})
	must(t, err)
	settings, err := config.Load(path)
	must(t, err)
	sequencer, err := server.Open(settings, slog.New(slog.DiscardHandler))
	must(t, err)
	background(t, func(ctx context.Context) error { return sequencer.Run(ctx, func() {}) })
	return sequencer.Info()
}

func startSender(t *testing.T, address string) {
	sender, err := client.Dial(t.Context(), client.SenderConfig{Sequencers: []string{address}, Client: 1})
	must(t, err)
	background(t, func(ctx context.Context) error {
		for ctx.Err() == nil {
			if _, err := sender.Send(ctx, []byte("buy 100")); err != nil {
				return err
			}
			time.Sleep(20 * time.Millisecond)
		}
		return nil
	})
	t.Cleanup(func() { sender.Close() })
}

func startPrometheus(t *testing.T, target string) (address string) {
	rules, err := filepath.Abs("alerts.yml")
	must(t, err)
	dir, path := writeConfig(t, prometheusConfig, rules, target)
	address = freeAddress(t)
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "prometheus"), "--config.file", path,
		"--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", address, "--log.level", "error")
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	background(t, func(context.Context) error { return cmd.Run() })
	return address
}

func get(address, path string) ([]byte, error) {
	response, err := (&http.Client{Timeout: 10 * time.Second}).Get("http://" + address + path)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", response.Status, body)
	}
	return body, err
}

// eventually fails the test if check still fails at the deadline.
func eventually(t *testing.T, deadline time.Time, check func() error) {
	t.Helper()
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			t.Error(err)
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
}
