package wireshark_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/server"
)

func portOf(address string) string { return address[strings.LastIndex(address, ":")+1:] }

// record captures some ports on loopback until its result is called. A marker, sent to a socket
// of our own until it shows in the file, tells when the capture has begun and has caught up.
func record(t *testing.T, ports []string) func() []byte {
	marker := must(net.ListenPacket("udp4", "127.0.0.1:0"))
	file := must(os.Create(filepath.Join(t.TempDir(), "session.pcapng")))
	filter := "udp and host 127.0.0.1 and (port " + strings.Join(append(ports, portOf(marker.LocalAddr().String())), " or port ") + ")"
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "dumpcap"), "-q", "-i", "lo", "-f", filter, "-a", "duration:60", "-w", "-")
	cmd.Stdout = file
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _, _ = cmd.Wait(), file.Close(), marker.Close() })
	mark := func(text string) {
		for deadline := time.Now().Add(20 * time.Second); !bytes.Contains(must(os.ReadFile(file.Name())), []byte(text)); {
			if time.Now().After(deadline) {
				t.Fatalf("dumpcap never saw %q", text)
			}
			must(marker.WriteTo([]byte(text), marker.LocalAddr()))
			time.Sleep(20 * time.Millisecond)
		}
	}
	mark("capture begins")
	return func() []byte {
		mark("capture ends")
		if err := errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait()); err != nil {
			t.Fatal(err)
		}
		return must(os.ReadFile(file.Name()))
	}
}

func TestCaptureOfARealSession(t *testing.T) {
	t.Parallel()
	testenv.Root(t)
	free := must(net.ListenPacket("udp4", "127.0.0.1:0"))
	feed := free.LocalAddr().String()
	var overrides []config.Override
	for key, value := range map[string]any{"listen": "127.0.0.1:0", "http": "127.0.0.1:0", "journal.dir": "", "feed.destinations": []any{feed}} {
		overrides = append(overrides, config.Override{Key: key, Value: value})
	}
	sequencer := must(server.Open(must(config.Load("", overrides...)), slog.New(slog.DiscardHandler)))
	info := sequencer.Info()
	var ports, options []string
	for name, address := range map[string]string{"ingress": info.Listen, "probe": info.Probe, "rerequest": info.Rerequest, "feed": feed} {
		ports, options = append(ports, portOf(address)), append(options, "-o", "tommy."+name+"_port:"+portOf(address))
	}
	ctx, cancel := context.WithTimeout(t.Context(), 40*time.Second)
	ended := make(chan error, 1)
	go func() { ended <- sequencer.Run(ctx, func() {}) }()
	stop := sync.OnceValue(func() error { cancel(); return <-ended })
	t.Cleanup(func() { _ = stop() })
	finish := record(t, ports)

	sender := must(client.Dial(ctx, client.SenderConfig{Sequencers: []string{info.Listen}, Client: 7}))
	must(sender.SendMany(ctx, [][]byte{[]byte("buy"), {}, []byte("sell")}))
	if err := errors.Join(sender.Close(), free.Close()); err != nil {
		t.Fatal(err)
	}
	// A subscriber that comes late has to re-request.
	subscriber := must(client.Subscribe(client.SubscriberConfig{Feeds: []string{feed}, Rerequest: []string{info.Rerequest}, From: 1}))
	must(subscriber.Next(ctx))
	if err := errors.Join(subscriber.Close(), stop()); err != nil {
		t.Fatal(err)
	}

	wants := packet{
		"tommy.type":         {"0x01", "0x02", "0x03", "0x04", "0x05", "0x81", "0x82", "0x83"},
		"tommy.number":       {"1", "2", "3"},
		"tommy.payload":      {"627579", "73656c6c"},
		"tommy_feed.number":  {"1", "2", "3"},
		"tommy_feed.payload": {"627579", "73656c6c"},
		"tommy_feed.change":  {"1", "2"},
		"tommy_feed.count":   {"0", "65535"},
		"ptp.v2.messagetype": {"0x02", "0x03", "0x0a"},
	}
	var fields []string
	for field := range wants {
		fields = append(fields, field)
	}
	seen, requests := packet{}, 0
	for i, p := range dissect(t, finish(), append(fields, "udp.dstport"), options...) {
		if p.malformed() {
			t.Errorf("packet %d is flagged as malformed: %v", i+1, p)
		}
		if slices.Contains(p["udp.dstport"], portOf(info.Rerequest)) && p["tommy_feed.count"] != nil {
			requests++
		}
		for field, values := range p {
			seen[field] = append(seen[field], values...)
		}
	}
	if requests == 0 {
		t.Error("no re-request was decoded")
	}
	for field, values := range wants {
		for _, value := range values {
			if !slices.Contains(seen[field], value) {
				t.Errorf("no packet has %s == %s", field, value)
			}
		}
	}
}
