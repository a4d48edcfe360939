package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/tommy/core"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

var session = mold.NewSession(1_797_724_800_000_000_000, mold.Session{})

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir Dir, config Config) (*Journal, Recovery) {
	t.Helper()
	j, recovery, err := Open(dir, config)
	must(t, err)
	t.Cleanup(func() {
		if j.file != nil {
			_ = j.file.Close()
		}
	})
	return j, recovery
}

// nextGroup has three events of client 1, numbered as their messages, and every kind of note.
func nextGroup(l *ledger.Ledger) *ledger.Group {
	g := &ledger.Group{Serial: l.Groups + 1, Time: int64(l.Groups), Session: session, First: max(l.Next, 1), Count: 3}
	g.Notes = ledger.AppendLogin(ledger.AppendEpoch(nil, 0.5), 2, g.Serial, 2*g.Serial-1)
	g.Notes = ledger.AppendReject(g.Notes, 2, wire.Rejection{Range: wire.Range{From: 2 * g.Serial, To: 2 * g.Serial}, Reason: wire.RejectLate})
	g.Notes = ledger.AppendClock(g.Notes, 1, core.Clock{Anchor: 1, Offset: -2, Drift: 3, Window: []int64{-5, int64(g.Serial)}}, 4, ledger.StampsSoftware)
	for number := g.First; number < g.Next(); number++ {
		g.Blocks = feed.AppendEvent(g.Blocks, &feed.Event{
			Flags: feed.First | feed.Last, Client: 1, Number: number, Rank: number - 1, Payload: fmt.Append(nil, "order ", number),
		})
	}
	return g
}

func fill(t testing.TB, j *Journal, groups int) {
	t.Helper()
	for range groups {
		must(t, j.Append(nextGroup(j.Ledger)))
	}
}

func readAll(dir Dir) (*ledger.Ledger, error) {
	r, err := NewReader(dir)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	for err == nil {
		_, err = r.Next()
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return r.Ledger, err
}

func edit(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, change(data), 0o600))
}

func contents(t *testing.T, dir Dir) (all string) {
	names, err := dir.List()
	must(t, err)
	for _, name := range names {
		data, err := os.ReadFile(dir.Path(name))
		must(t, err)
		all += name + string(data)
	}
	return all
}

func TestReopeningGivesTheSameLedger(t *testing.T) {
	dir, config := Dir(t.TempDir()), Config{SegmentSize: 2000, BootID: "a"}
	j, _ := open(t, dir, config)
	for range 12 {
		fill(t, j, 5)
		again, recovery := open(t, dir, config) // without Close, as after kill -9
		read, err := readAll(dir)
		must(t, err)
		if *again.Ledger != *j.Ledger || *read != *j.Ledger || recovery != (Recovery{}) {
			t.Fatalf("after %d groups: %d reopened, %d read, %+v", j.Ledger.Groups, again.Ledger.Groups, read.Groups, recovery)
		}
		j = again
	}
}

func TestTailTornAtAnyByteIsCut(t *testing.T) {
	dir, config := Dir(t.TempDir()), Config{SegmentSize: 1 << 20, BootID: "a"}
	j, _ := open(t, dir, config)
	fill(t, j, 2)
	sound := j.end.Offset
	fill(t, j, 1)
	for size := sound + 1; size < j.end.Offset; size += 11 {
		must(t, os.Truncate(dir.Path(SegmentName(1)), size))
		again, recovery := open(t, dir, config)
		if recovery.Cut == nil || recovery.Cut.Offset != sound || recovery.CutBytes != size-sound || recovery.DataLoss != "" || again.Ledger.Next != 7 {
			t.Fatalf("torn at %d: %+v, next %d", size, recovery, again.Ledger.Next)
		}
		fill(t, again, 1)
	}
}

func TestWhatMayHaveBeenPublishedAndLostIsReported(t *testing.T) {
	flipLast := func(data []byte) []byte { data[len(data)-1]++; return data }
	shorten := func(data []byte) []byte { return data[:len(data)-3] }
	hole := func(data []byte) []byte { clear(data[400:500]); return data }
	keep := func(data []byte) []byte { return data }
	for name, c := range map[string]struct {
		always, closed  bool
		boot            string
		harm            func([]byte) []byte
		dataLoss, aside bool
	}{
		"reboot":                       {boot: "b", harm: keep, dataLoss: true},
		"reboot with a hole":           {boot: "b", harm: hole, dataLoss: true, aside: true},
		"reboot after a close":         {boot: "b", closed: true, harm: keep},
		"reboot with sync":             {boot: "b", always: true, harm: shorten},
		"last record altered":          {boot: "a", harm: flipLast, dataLoss: true, aside: true},
		"shortened after a good close": {boot: "a", closed: true, harm: shorten, dataLoss: true, aside: true},
	} {
		dir, config := Dir(t.TempDir()), Config{SegmentSize: 1 << 20, BootID: "a", SyncAlways: c.always}
		j, _ := open(t, dir, config)
		fill(t, j, 4)
		if c.closed {
			must(t, j.Close())
		}
		edit(t, dir.Path(SegmentName(1)), c.harm)
		config.BootID = c.boot
		_, recovery := open(t, dir, config)
		aside, _ := filepath.Glob(dir.Path("*.cut"))
		if (recovery.DataLoss != "") != c.dataLoss || (len(aside) == 1) != c.aside {
			t.Errorf("%s: %+v, set aside %v", name, recovery, aside)
		}
		if _, again := open(t, dir, config); (again.DataLoss != "") != c.dataLoss {
			t.Errorf("%s: a second crash changed the data loss to %q", name, again.DataLoss)
		}
	}
}

func TestDamageInTheMiddleIsRefusedAndNothingChanges(t *testing.T) {
	dir, config := Dir(t.TempDir()), Config{SegmentSize: 1 << 20, BootID: "a"}
	j, _ := open(t, dir, config)
	fill(t, j, 2)
	middle := j.end.Offset
	fill(t, j, 1)
	path := dir.Path(SegmentName(1))
	for offset := range middle {
		flip := func(data []byte) []byte { data[offset] ^= 0x10; return data }
		edit(t, path, flip)
		before := contents(t, dir)
		_, _, err := Open(dir, config)
		var damage *Damage
		located := errors.As(err, &damage) && damage.Path == path && damage.Offset <= offset
		if !located && (err == nil || !strings.Contains(err.Error(), "format version")) || contents(t, dir) != before {
			t.Fatalf("byte %d: %v", offset, err)
		}
		edit(t, path, flip)
	}
}

func TestRetentionAndArchive(t *testing.T) {
	dir := Dir(t.TempDir())
	j, _ := open(t, dir, Config{SegmentSize: 150 << 10, Retention: 500 << 10})
	archive := NewArchive(dir, session)
	defer archive.Close()
	for range 5 {
		fill(t, j, 700)
		must(t, j.Maintain())
		must(t, j.Maintain())
		if size, err := Size(dir); err != nil || size > 500<<10 || size != j.Kept() {
			t.Fatalf("%d bytes kept, %d reported: %v", size, j.Kept(), err)
		}
		if _, count, err := archive.Read(nil, j.Ledger.Next, 1400, 9); count != 0 || err != nil {
			t.Fatalf("beyond the end: %d, %v", count, err)
		}
		for from := j.Ledger.Next - 1; from >= archive.Oldest() && from < j.Ledger.Next; from -= 37 {
			blocks, count, err := archive.Read(nil, from, 1400, 9)
			if err != nil || count == 0 || count > 9 {
				t.Fatalf("from %d: %d, %v", from, count, err)
			}
			for i := range uint64(count) {
				var message []byte
				message, blocks, _ = mold.NextBlock(blocks)
				if !bytes.HasSuffix(message, fmt.Append(nil, "order ", from+i)) {
					t.Fatalf("message %d is %q", from+i, message)
				}
			}
		}
	}
	if _, count, err := archive.Read(nil, 1, 1400, 9); count != 0 || err != nil || archive.Oldest() == 1 {
		t.Fatalf("a deleted message: %d, %v; the oldest is %d", count, err, archive.Oldest())
	}
}

func TestMissingSegmentIsRefused(t *testing.T) {
	dir, config := Dir(t.TempDir()), Config{SegmentSize: 1}
	j, _ := open(t, dir, config)
	fill(t, j, 3)
	must(t, dir.Remove(SegmentName(2)))
	if _, _, err := Open(dir, config); err == nil || !strings.Contains(err.Error(), SegmentName(2)) {
		t.Fatalf("got %v", err)
	}
}

func TestTwoServersCannotOpenOneJournal(t *testing.T) {
	dir := Dir(t.TempDir())
	lock, err := dir.Lock()
	must(t, err)
	if _, err := dir.Lock(); err == nil || !strings.Contains(err.Error(), "another sequencer") {
		t.Fatalf("got %v", err)
	}
	must(t, lock.Close())
	lock, err = dir.Lock()
	must(t, err)
	must(t, lock.Close())
}

func FuzzRead(f *testing.F) {
	seed := Dir(f.TempDir())
	j, _ := open(f, seed, Config{SegmentSize: 1 << 20})
	fill(f, j, 2)
	segment, err := os.ReadFile(seed.Path(SegmentName(1)))
	must(f, err)
	f.Add(segment, nextGroup(new(ledger.Ledger)).Append(nil))
	f.Add(segment[:100], j.Ledger.AppendCheckpoint(nil))
	dir, state := Dir(f.TempDir()), new(ledger.Ledger)
	f.Fuzz(func(t *testing.T, segment, body []byte) {
		// Checksums stop a fuzzer at the frame, so the bodies' parsers get input of their own.
		if state.Restore(body) == nil {
			if again := new(ledger.Ledger); again.Restore(state.AppendCheckpoint(nil)) != nil || again.Done != state.Done {
				t.Fatal("a restored checkpoint does not survive another round")
			}
		}
		if group := new(ledger.Group); group.Parse(body) == nil {
			*state = ledger.Ledger{}
			if state.Apply(group) == nil && !bytes.Equal(group.Append(nil), body) {
				t.Fatal("a group encodes to other bytes than it was read from")
			}
		}
		must(t, os.WriteFile(dir.Path(SegmentName(1)), segment, 0o600))
		if read, err := readAll(dir); err == nil && read.Groups > 2 {
			t.Fatalf("%d groups came out of a journal that had 2", read.Groups)
		}
	})
}
