package journal

import (
	"os"
	"testing"
)

func TestUnsyncedSegmentLostWithThePowerIsAHole(t *testing.T) {
	for _, lost := range []uint64{1, 3} {
		dir := Dir(t.TempDir())
		j, _ := open(t, dir, Config{SegmentSize: 1, BootID: "a"})
		fill(t, j, 5)
		must(t, os.Remove(dir.Path(SegmentName(lost))))

		j, recovery := open(t, dir, Config{SegmentSize: 1, BootID: "b"})
		if j.Ledger.Groups != lost-1 || recovery.DataLoss == "" || recovery.Cut == nil || recovery.CutBytes == 0 {
			t.Fatalf("without segment %d: %d groups, %+v", lost, j.Ledger.Groups, recovery)
		}
		fill(t, j, 1)
		if read, err := readAll(dir); err != nil || *read != *j.Ledger {
			t.Fatalf("without segment %d, the journal does not go on: %v", lost, err)
		}
	}
}

func TestSegmentThatLostItsNameIsNotUsedAgain(t *testing.T) {
	dir := Dir(t.TempDir())
	j, _ := open(t, dir, Config{SegmentSize: 1, BootID: "a"})
	fill(t, j, 3)
	must(t, dir.Rename(SegmentName(3), unnamed))

	open(t, dir, Config{SegmentSize: 1, BootID: "b"})
	if _, err := os.Stat(dir.Path(unnamed)); !os.IsNotExist(err) {
		t.Errorf("%s is still there: %v", unnamed, err)
	}
}

// removals notes the most that were ever unsynced at once.
type removals struct {
	Dir
	unsynced, most int
}

func (r *removals) Remove(name string) error {
	r.unsynced++
	r.most = max(r.most, r.unsynced)
	return r.Dir.Remove(name)
}

func (r *removals) Sync() error {
	r.unsynced = 0
	return nil
}

func TestOldSegmentsLeaveTheDiskInOrder(t *testing.T) {
	disk := &removals{Dir: Dir(t.TempDir())}
	j, _, err := Open(disk, Config{SegmentSize: 1, Retention: 1, BootID: "a"})
	must(t, err)
	fill(t, j, 6)
	must(t, j.Maintain())
	must(t, j.Maintain())
	if disk.most != 1 {
		t.Errorf("%d removals were unsynced at once, want 1", disk.most)
	}
	must(t, j.Close())
}
