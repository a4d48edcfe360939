package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

var goldenJournals = []string{goldenJournal, "testdata/journal-v2"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rewritten returns a journal with a golden one's groups, each in a segment of its own. change may
// alter a group, or return false to end before it.
func rewritten(t *testing.T, golden string, change func(*ledger.Group) bool) journal.Dir {
	dir := journal.Dir(t.TempDir())
	reader, err := journal.NewReader(journal.Dir(golden))
	must(t, err)
	defer reader.Close()
	written, _, err := journal.Open(dir, journal.Config{SegmentSize: 1})
	must(t, err)
	defer written.Close()
	for {
		group, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return dir
		}
		must(t, err)
		_, _, sealed, _ := group.Checksums()
		if group.Notes, group.Blocks = slices.Clone(group.Notes), slices.Clone(group.Blocks); change != nil && !change(group) {
			return dir
		}
		if sealed {
			group.Unseal()
			group.Seal(written.Ledger.Checksum)
		}
		must(t, written.Append(group))
	}
}

// from deletes the segments before one, as retention does.
func from(t *testing.T, dir journal.Dir, first uint64) journal.Dir {
	for index := uint64(1); index < first; index++ {
		must(t, dir.Remove(journal.SegmentName(index)))
	}
	return dir
}

// flip damages a byte of a segment, and returns where the checkpoint ended. A negative offset counts from the end.
func flip(t *testing.T, dir journal.Dir, index uint64, offset int) (groups int) {
	path := dir.Path(journal.SegmentName(index))
	data, err := os.ReadFile(path)
	must(t, err)
	groups = 24 + int(binary.BigEndian.Uint32(data[12:]))
	data[(offset+len(data))%len(data)] ^= 4
	must(t, os.WriteFile(path, data, 0o600))
	return groups
}

func TestVerifyComparesTwoJournals(t *testing.T) {
	for _, golden := range goldenJournals {
		var forked ledger.Group
		fork := func(g *ledger.Group) bool {
			if at := bytes.Index(g.Blocks, []byte("buy 100")); at >= 0 {
				g.Blocks[at], forked = 'B', *g
			}
			return true
		}
		before := func(serial uint64) func(*ledger.Group) bool {
			return func(g *ledger.Group) bool { return g.Serial < serial }
		}
		compare := func(a, b journal.Dir, agree bool, want string) {
			t.Helper()
			for _, pair := range [][2]journal.Dir{{a, b}, {b, a}} {
				if got, err := tommy(t, "journal", "verify", string(pair[0]), string(pair[1])); (err == nil) != agree || !strings.Contains(got, want) {
					t.Errorf("%s: %v\n%s\nwant %q", golden, err, got, want)
				}
			}
		}
		whole, short, other := journal.Dir(golden), rewritten(t, golden, before(4)), rewritten(t, golden, fork)
		compare(whole, rewritten(t, golden, nil), true, "same:")
		compare(whole, from(t, rewritten(t, golden, nil), 3), true, "same:")
		compare(whole, short, true, fmt.Sprintf("prefix: %s ends first, and the 3 groups", short))
		compare(short, from(t, rewritten(t, golden, nil), 5), false, "disjoint:")
		compare(whole, other, false, fmt.Sprintf("they part at group %d\n", forked.Serial))
		compare(whole, other, false, fmt.Sprintf("message %d of session %s\n", forked.Next()-1, forked.Session))
		compare(whole, rewritten(t, golden, func(g *ledger.Group) bool { g.Time++; return true }), false, "no message that both keep differs")
		if golden != goldenJournal {
			compare(whole, from(t, other, forked.Serial+1), false, "their checksums part before group")
		}
	}
}

func TestVerifyChecksTheRunningChecksum(t *testing.T) {
	// Each record and checkpoint of this journal is sound by itself, and its numbers run on.
	dir := rewritten(t, goldenJournals[1], nil)
	other := rewritten(t, goldenJournals[1], func(g *ledger.Group) bool { g.Time++; return true })
	name := journal.SegmentName(3)
	ours, err := os.ReadFile(dir.Path(name))
	must(t, err)
	theirs, err := os.ReadFile(other.Path(name))
	must(t, err)
	groups := flip(t, dir, 3, 0)
	must(t, os.WriteFile(dir.Path(name), slices.Concat(ours[:groups], theirs[groups:]), 0o600))
	if _, err := tommy(t, "journal", "verify", string(dir)); err == nil || !strings.Contains(err.Error(), "another history") {
		t.Errorf("got %v", err)
	}
}

// warnings runs a command that must succeed, and returns what it says on standard error.
func warnings(t *testing.T, arguments ...string) string {
	var complaints bytes.Buffer
	root := newRootCommand()
	root.SetArgs(arguments)
	root.SetOut(io.Discard)
	root.SetErr(&complaints)
	must(t, root.ExecuteContext(t.Context()))
	return complaints.String()
}

func TestADamagedCheckpointHidesNoEvent(t *testing.T) {
	const magic, header, body = 2, 14, 40 // offsets in a segment
	for _, c := range []struct {
		oldest  uint64
		damaged []uint64
		offset  int
	}{{1, []uint64{1}, body}, {1, []uint64{4}, body}, {1, []uint64{1, 2, 7}, header}, {1, []uint64{7}, magic}, {3, []uint64{3}, body}, {3, []uint64{3, 4, 7}, header}} {
		for _, golden := range goldenJournals {
			t.Run(fmt.Sprint(c), func(t *testing.T) {
				dir := from(t, rewritten(t, golden, nil), c.oldest)
				want, err := tommy(t, "journal", "dump", string(dir))
				must(t, err)
				messages := archived(t, dir, golden)
				for _, index := range c.damaged {
					flip(t, dir, index, c.offset)
				}
				if got, err := tommy(t, "journal", "dump", string(dir)); err != nil || got != want {
					t.Errorf("dump: %v\n%s\nwant\n%s", err, got, want)
				}
				if got := archived(t, dir, golden); len(got) == 0 || !bytes.Equal(got, messages) {
					t.Errorf("re-requests get %d bytes, and not these %d", len(got), len(messages))
				}
				name := journal.SegmentName(c.damaged[0])
				for _, command := range [][]string{
					{"journal", "dump"}, {"journal", "dump", "--notes"}, {"audit"},
					{"replay", "--linger", "0", "--feed", fmt.Sprint("127.0.0.1:", freePort(t)), "--rerequest-listen", "127.0.0.1:0"},
				} {
					got := warnings(t, append(command, string(dir))...)
					leftOut := c.oldest > 1 && (command[0] == "audit" || slices.Contains(command, "--notes"))
					if strings.Count(got, "warning:") != len(c.damaged) || !strings.Contains(got, name) || strings.Contains(got, "leaving that segment out") != leftOut {
						t.Errorf("%v says %q", command, got)
					}
				}
				if _, err := tommy(t, "journal", "verify", string(dir)); err == nil || !strings.Contains(err.Error(), name) {
					t.Errorf("verify: %v", err)
				}
				flip(t, dir, 7, -1)
				if _, err := tommy(t, "journal", "dump", string(dir)); err == nil {
					t.Error("a damaged group was passed over")
				}
			})
		}
	}
}

// archived returns all that re-requests can get of a golden journal's session.
func archived(t *testing.T, dir journal.Dir, golden string) (blocks []byte) {
	reader, err := journal.NewReader(journal.Dir(golden))
	must(t, err)
	defer reader.Close()
	first, err := reader.Next()
	must(t, err)
	archive := journal.NewArchive(dir, first.Session)
	defer archive.Close()
	for number, count := archive.Oldest(), 1; count > 0; number += uint64(count) {
		blocks, count, err = archive.Read(blocks, number, mold.MaxPacket, 100)
		must(t, err)
	}
	return blocks
}

func TestBackupIsWholeOrAbsent(t *testing.T) {
	for _, golden := range goldenJournals {
		dir, backup := rewritten(t, golden, nil), journal.Dir(t.TempDir())
		indexes, err := journal.Segments(dir)
		must(t, err)
		last := dir.Path(journal.SegmentName(slices.Max(indexes)))
		info, err := os.Stat(last)
		must(t, err)
		must(t, os.Truncate(last, info.Size()-1)) // as during a write
		expectOutput(t, "sound:", "journal", "backup", string(dir), string(backup))
		if got, err := tommy(t, "journal", "verify", string(backup)); err != nil || strings.Contains(got, "torn") {
			t.Errorf("the backup: %v\n%s", err, got)
		}
		expectOutput(t, "same:", "journal", "verify", string(dir), string(backup))
		if cause, err := journal.Restored(backup); cause == "" || err != nil {
			t.Errorf("the backup passes for the original: %v", err)
		}

		refused := func(because string, arguments ...string) {
			t.Helper()
			if _, err := tommy(t, append([]string{"journal"}, arguments...)...); err == nil || !strings.Contains(err.Error(), because) {
				t.Errorf("%v: %v", arguments, err)
			}
		}
		empty := journal.Dir(t.TempDir())
		refused("is not empty", "restore", string(backup), string(dir))
		refused("has no *.journal", "restore", string(empty), string(backup))
		flip(t, backup, 2, -1)
		refused("is damaged", "restore", string(backup), string(empty))
		if left, err := empty.List(); len(left) > 0 || err != nil {
			t.Errorf("a failed copy left %v (%v)", left, err)
		}
	}
}
