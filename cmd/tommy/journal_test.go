package main

import (
	"bytes"
	"context"
	"fmt"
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
