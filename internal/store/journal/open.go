package journal

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"example.com/tommy/internal/store/ledger"
)

// Recovery says what Open found.
type Recovery struct {
	// DataLoss is why messages that were published may be missing, or empty if none can be.
	// Such a journal must go on with a new Mold session, and then be told so with ClearDataLoss.
	DataLoss string
	// Cut is the damage at which the journal's tail was cut, and CutBytes how much went.
	Cut      *Damage
	CutBytes int64
}

// Open recovers the journal on a disk, or starts one. The caller holds the disk's lock.
// It cuts a torn tail. It refuses any other damage, and then changes nothing.
func Open(disk Disk, config Config) (*Journal, Recovery, error) {
	j := &Journal{Ledger: new(ledger.Ledger), disk: disk, config: config, segmentSize: config.SegmentSize, staging: make([]byte, 0, 2<<20)}
	recovery, err := j.recover()
	if err == nil && config.Witness {
		err = j.openWitness()
	}
	if damage := new(Damage); errors.As(err, &damage) {
		err = fmt.Errorf("%w; nothing was deleted. Restore the file from a copy, or move the folder away to start a new feed", err)
	}
	if err != nil {
		_ = j.closeFiles() // the first error is the one that counts
		return nil, Recovery{}, err
	}
	return j, recovery, nil
}

// ClearDataLoss records that a new session has been appended after a Recovery with a DataLoss.
func (j *Journal) ClearDataLoss() error {
	if err := syncFile(j.disk, SegmentName(j.end.Segment)); err != nil && j.file != nil {
		return j.stopOnFailedSync(err)
	}
	return j.mark(false)
}

func (j *Journal) mark(dataLoss bool) error {
	j.dataLoss = dataLoss
	// A segment whose new name was lost still has its groups. If its file were used again, a
	// second loss of power could bring them back.
	if err := j.disk.Remove(unnamed); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return writeMarker(j.disk, marker{BootID: j.config.BootID, SyncAlways: j.config.SyncAlways, Unsynced: j.keeper.unsynced, DataLoss: dataLoss})
}

func (j *Journal) recover() (recovery Recovery, err error) {
	indexes, err := Segments(j.disk)
	if err != nil {
		return recovery, err
	}
	crash, err := readMarker(j.disk)
	if err != nil {
		return recovery, err
	}
	j.keeper.oldest, j.keeper.unsynced = 1, 1
	rebooted := crash != nil && crash.BootID != j.config.BootID
	cacheLost := rebooted && !crash.SyncAlways || crash != nil && crash.DataLoss
	if cacheLost {
		recovery.DataLoss = "the machine went down while the journal was open, and its page cache with it"
	}
	if crash != nil && crash.SyncFailed {
		recovery.DataLoss = "the disk failed a sync of the journal"
	}
	if len(indexes) == 0 {
		return recovery, j.resume(&recovery, 0, crash)
	}

	last := indexes[len(indexes)-1]
	if cacheLost {
		if indexes, recovery.Cut = beforeLostName(j.disk, indexes, crash.Unsynced); len(indexes) == 0 {
			return recovery, j.resume(&recovery, last, crash)
		}
	}
	j.keeper.oldest, j.keeper.unsynced = indexes[0], last
	from := len(indexes) - 1
	if crash != nil {
		j.keeper.unsynced = min(max(crash.Unsynced, indexes[0]), last)
	}
	if cacheLost {
		from, _ = slices.BinarySearch(indexes, max(j.keeper.unsynced, 1)-1)
	}
	if err := checkNoneMissing(j.disk, indexes); err != nil {
		return recovery, err
	}
	damage, err := j.replay(indexes[from:])
	if err != nil {
		return recovery, err
	}
	if damage != nil {
		if err := j.judge(damage, last, cacheLost); err != nil {
			return recovery, err
		}
		// Only a write that a crash interrupted is known never to have been published.
		if interrupted := crash != nil && (damage.short || rebooted); !interrupted && recovery.DataLoss == "" {
			recovery.DataLoss = "the journal's last record was damaged after it was written"
		}
		recovery.Cut = damage
	}
	return recovery, j.resume(&recovery, last, crash)
}

// beforeLostName returns the segments before the first unsynced one that is missing, and that
// as damage. A folder's entries reach the disk in any order, just as pages do.
func beforeLostName(disk Disk, indexes []uint64, unsynced uint64) ([]uint64, *Damage) {
	if unsynced == 0 || unsynced > 1 && unsynced < indexes[0] {
		return indexes, nil // the marker is unreadable, or the oldest segments were moved away
	}
	at, _ := slices.BinarySearch(indexes, unsynced)
	for due := unsynced; at < len(indexes); at, due = at+1, due+1 {
		if indexes[at] != due {
			return indexes[:at], &Damage{Path: disk.Path(SegmentName(due)), Cause: "the segment is missing"}
		}
	}
	return indexes, nil
}

// replay reads segments into the ledger as far as they are sound, and leaves end there.
func (j *Journal) replay(indexes []uint64) (*Damage, error) {
	r := &Reader{Ledger: j.Ledger, disk: j.disk, indexes: indexes}
	defer r.Close()
	j.end = Place{Segment: indexes[0] - 1}
	err := r.openNext()
	for err == nil {
		_, err = r.Next()
	}
	if r.segment != nil {
		j.end, j.holds, j.version = r.segment.next, r.segment.next.Offset > r.groupsAt, r.segment.version
	}
	var damage *Damage
	if errors.Is(err, io.EOF) || errors.As(err, &damage) {
		return damage, nil
	}
	return nil, err
}

// judge returns the damage as an error unless it is a tail that a crash can have torn.
func (j *Journal) judge(damage *Damage, last uint64, cacheLost bool) error {
	inSegment := j.end.Offset > 0 && damage.Path == j.disk.Path(SegmentName(j.end.Segment))
	damaged := j.end.Segment
	if !inSegment {
		damaged++
	}
	switch {
	case damage.sound:
		return damage
	case cacheLost && damaged >= j.keeper.unsynced && (j.end.Offset > 0 || damaged == 1):
		return nil // pages reach the disk in any order, so sound records may follow a hole
	case !inSegment || damaged != last:
		return damage
	case damage.short:
		return nil
	}
	tail, err := j.readTail()
	if err != nil {
		return err
	}
	for offset := 1; offset+recordHeader <= len(tail); offset++ {
		if _, ok := j.framer.size(tail[offset:], Place{damaged, j.end.Offset + int64(offset)}); ok {
			return damage
		}
	}
	return nil
}

// readTail returns the rest of the segment in which the sound records end.
func (j *Journal) readTail() ([]byte, error) {
	file, err := j.disk.Open(SegmentName(j.end.Segment))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	size, err := file.Size()
	if err != nil {
		return nil, err
	}
	tail := make([]byte, size-j.end.Offset)
	if _, err = file.ReadAt(tail, j.end.Offset); errors.Is(err, io.EOF) {
		err = nil
	}
	return tail, err
}

// resume cuts what follows the sound records, and opens the segment there for writing.
func (j *Journal) resume(recovery *Recovery, last uint64, crash *marker) (err error) {
	if j.config.Witness && recovery.DataLoss == "" {
		if recovery.DataLoss, err = j.hearWitness(crash != nil); err != nil {
			return err
		}
	}
	j.keeper.unsynced = min(j.keeper.unsynced, max(j.end.Segment, 1))
	for index := j.keeper.unsynced; crash != nil && crash.SyncFailed && index <= j.end.Segment; index++ {
		if err := rewrite(j.disk, index); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if j.config.SyncAlways && j.end.Offset > 0 {
		// The marker is about to say that nothing is unsynced, which the last writer need not have promised.
		if err := j.syncThrough(j.end.Segment); err != nil {
			return err
		}
		j.keeper.unsynced = j.end.Segment
	}
	if err := j.mark(recovery.DataLoss != ""); err != nil {
		return err
	}
	for index := last; index > j.end.Segment; index-- {
		size, err := SegmentSize(j.disk, index)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return err
		}
		recovery.CutBytes += size
		if err := errors.Join(j.disk.Rename(SegmentName(index), j.asideName(Place{Segment: index})), j.disk.Sync()); err != nil {
			return err
		}
	}
	if j.end.Offset == 0 {
		return nil
	}
	j.current.Store(j.end.Segment)
	if j.file, err = j.disk.Edit(SegmentName(j.end.Segment)); err != nil || recovery.Cut == nil {
		return err
	}
	tail, err := j.readTail()
	if err != nil {
		return err
	}
	recovery.CutBytes += int64(len(tail))
	if recovery.DataLoss != "" && len(tail) > 0 {
		if err := j.setAside(tail); err != nil {
			return err
		}
	}
	if err := j.file.Truncate(j.end.Offset); err != nil {
		return err
	}
	return j.stopOnFailedSync(j.file.Sync())
}

func (j *Journal) asideName(from Place) string {
	return fmt.Sprintf("%s.%s.%d.cut", SegmentName(from.Segment), j.Ledger.Session, from.Offset)
}

// setAside keeps cut bytes that may hold published messages.
func (j *Journal) setAside(tail []byte) error {
	file, err := j.disk.Edit(j.asideName(j.end))
	if err != nil {
		return err
	}
	_, err = file.WriteAt(tail, 0)
	return errors.Join(err, file.Sync(), file.Close())
}
