package wireshark_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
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
	r := must(rig.New(rig.Config{Program: testenv.Build(t, t.TempDir()), Servers: 1}))
	defer r.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 40*time.Second)
	defer cancel()
	sequencer := r.Servers[0]
	r.Feeds[0], sequencer.Journal = must(r.NewFeed(false)), ""
	if err := rig.Start(ctx, sequencer); err != nil {
		t.Fatal(err)
	}
	var ports, options []string
	for name, address := range map[string]netip.AddrPort{"ingress": sequencer.Listen, "probe": sequencer.Probe, "rerequest": sequencer.Rerequest, "feed": r.Feeds[0]} {
		port := portOf(address.String())
		ports, options = append(ports, port), append(options, "-o", "tommy."+name+"_port:"+port)
	}
	finish := record(t, ports)

	sender := must(client.Dial(ctx, client.SenderConfig{Sequencers: r.Sequencers(), Client: 7}))
	must(sender.SendMany(ctx, [][]byte{[]byte("buy"), {}, []byte("sell")}))
	if err := sender.Close(); err != nil {
		t.Fatal(err)
	}
	// A subscriber that comes late has to re-request.
	subscriber := must(r.Subscribe(client.SubscriberConfig{From: 1}))
	must(subscriber.Next(ctx))
	if err := errors.Join(subscriber.Close(), sequencer.Stop()); err != nil {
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
		if slices.Contains(p["udp.dstport"], portOf(sequencer.Rerequest.String())) && p["tommy_feed.count"] != nil {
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
