package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/store/journal"
)

// goldenJournal is a real run of format version 1: two clients, a kill -9, a restart and an orderly end.
const goldenJournal = "testdata/journal-v1"

// tommy runs a command in this process, and returns its standard output.
func tommy(t *testing.T, arguments ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var out, complaints bytes.Buffer
	root := newRootCommand()
	root.SetArgs(arguments)
	root.SetOut(&out)
	root.SetErr(&complaints)
	err := root.ExecuteContext(ctx)
	return out.String(), err
}

func copyOfGolden(t *testing.T) string {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(goldenJournal)); err != nil {
		t.Fatal(err)
	}
	return dir
}

func freePort(t *testing.T) int {
	socket, err := net.ListenPacket("udp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	return socket.LocalAddr().(*net.UDPAddr).Port
}

func TestJournalOfVersion1OpensWhole(t *testing.T) {
	want, err := os.ReadFile(goldenJournal + ".jsonl")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := tommy(t, "journal", "dump", goldenJournal, "--notes", "--format", "jsonl"); err != nil || got != string(want) {
		t.Errorf("dump: %v\n%s", err, got)
	}
	if got, err := tommy(t, "journal", "verify", goldenJournal); err != nil || !strings.HasPrefix(got, "sound: 4 events in 4 batches") {
		t.Errorf("verify: %v\n%s", err, got)
	}
	opened, recovery, err := journal.Open(journal.Dir(copyOfGolden(t)), journal.Config{SegmentSize: 1 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer opened.Close()
	if l := opened.Ledger; recovery != (journal.Recovery{}) || l.Done[1] != 2 || l.Done[2] != 2 || !l.Ended {
		t.Errorf("open: %+v, done %v", recovery, l.Done[:3])
	}
}

// The journal of version 2 is a real run with a deadline of 200 µs, which client 2 misses.
func TestJournalOfVersion2ReadsAsItDid(t *testing.T) {
	const golden = "testdata/journal-v2"
	want, err := os.ReadFile(golden + ".jsonl")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := tommy(t, "journal", "dump", golden, "--notes", "--format", "jsonl"); err != nil || got != string(want) {
		t.Errorf("dump: %v\n%s", err, got)
	}
	expectOutput(t, "format 2\n", "journal", "verify", golden)
	expectOutput(t, "checksum b09a62c8 after group 12\n", "journal", "verify", golden)
	expectOutput(t, "checksum b09a62c8 after group 12\n", "journal", "dump", golden, "--notes")
	expectOutput(t, "deadline 200µs from batch 0  released 1  floor", "journal", "dump", golden, "--notes")
	expectOutput(t, "By the deadline: 1. Late: 1.", "audit", golden)
	expectOutput(t, "first overtaken by 1:1", "explain", golden, "2:1")
}

func expectOutput(t *testing.T, want string, arguments ...string) {
	t.Helper()
	if got, err := tommy(t, arguments...); err != nil || !strings.Contains(got, want) {
		t.Errorf("%v: %v\n%s\nwant %q", arguments, err, got, want)
	}
}

func TestJournalOfVersion1GoesOnInVersion2(t *testing.T) {
	dir := copyOfGolden(t)
	expectOutput(t, "format 1\n", "journal", "verify", dir)
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	started, stdout := io.Pipe()
	serve, served := newRootCommand(), make(chan error, 1)
	serve.SetArgs([]string{
		"serve", "--journal", dir, "--deadline", "200us", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--feed", fmt.Sprint("239.77.0.8:", freePort(t)),
	})
	serve.SetOut(stdout)
	serve.SetErr(io.Discard)
	go func() {
		err := serve.ExecuteContext(ctx)
		stdout.CloseWithError(err)
		served <- err
	}()
	var info struct{ Listen string }
	if err := json.NewDecoder(started).Decode(&info); err != nil {
		t.Fatal(err)
	}
	send := newRootCommand()
	send.SetArgs([]string{"send", "--server", info.Listen})
	send.SetIn(strings.NewReader("after the upgrade\n"))
	err := send.ExecuteContext(ctx)
	stop()
	if err = errors.Join(err, <-served); err != nil {
		t.Fatal(err)
	}

	expectOutput(t, "sound: 5 events in 5 batches", "journal", "verify", dir)
	expectOutput(t, "format 2\n", "journal", "verify", dir)
	expectOutput(t, "off at first and 200µs at last, and ranged from 200µs to 200µs.\nSound: 5 events", "audit", dir)
	for segment, version := range map[uint64]string{1: "\x01", 2: "\x02"} {
		if data, err := os.ReadFile(filepath.Join(dir, journal.SegmentName(segment))); err != nil || !bytes.HasPrefix(data, []byte("TOMYJRNL\x00\x00\x00"+version)) {
			t.Errorf("segment %d: %v, %.12q", segment, err, data)
		}
	}
}

func TestVerifyTellsATornTailFromDamage(t *testing.T) {
	dir := copyOfGolden(t)
	path := filepath.Join(dir, journal.SegmentName(1))
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	verify := func(data []byte) (string, error) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return tommy(t, "journal", "verify", dir)
	}
	if got, err := verify(data[:len(data)-1]); err != nil || !strings.Contains(got, "torn tail") {
		t.Errorf("torn: %v\n%s", err, got)
	}
	data[len(data)/2]++
	if _, err := verify(data); err == nil || !strings.Contains(err.Error(), path+" is damaged at offset") {
		t.Errorf("damaged: %v", err)
	}
	if _, err := tommy(t, "journal", "verify", t.TempDir()); err == nil || !strings.Contains(err.Error(), "has no *.journal") {
		t.Errorf("an empty folder: %v", err)
	}
}

func TestReplayPublishesWhatTheJournalHolds(t *testing.T) {
	feed, rerequest := fmt.Sprint("239.77.0.8:", freePort(t)), fmt.Sprint("127.0.0.1:", freePort(t))
	replayed := make(chan error)
	go func() {
		_, err := tommy(t, "replay", goldenJournal, "--feed", feed, "--rerequest-listen", rerequest, "--speed", "4")
		replayed <- err
	}()
	got, err := tommy(t, "listen", "--feed", feed, "--rerequest", rerequest, "--from", "1", "--format", "jsonl")
	want, _ := tommy(t, "journal", "dump", goldenJournal, "--format", "jsonl")
	if replayErr := <-replayed; err != nil || replayErr != nil || got != want || !strings.Contains(got, "buy 100") {
		t.Fatalf("listen: %v; replay: %v\n got %s\nwant %s", err, replayErr, got, want)
	}
}

func TestKeygenMakesPrivateKeysAndOverwritesNone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "keys")
	out, err := tommy(t, "keygen", "--keys", dir, "2-3", "7")
	if ids, _ := keys.List(dir); err != nil || fmt.Sprint(ids) != "[2 3 7]" {
		t.Fatalf("%v, %v", ids, err)
	}
	secret, err := keys.Read(keys.Path(dir, 7))
	if info, _ := os.Stat(keys.Path(dir, 7)); err != nil || info.Mode().Perm() != 0o600 || strings.Contains(out, fmt.Sprintf("%x", secret)) {
		t.Fatalf("%v, mode %v, output %q", err, info.Mode(), out)
	}
	for _, bad := range []string{"6-7", "0", "1025", "x", ""} {
		_, err := tommy(t, "keygen", "--keys", dir, bad)
		if ids, _ := keys.List(dir); err == nil || len(ids) != 3 {
			t.Errorf("%q: %v, %v", bad, ids, err)
		}
	}
}
