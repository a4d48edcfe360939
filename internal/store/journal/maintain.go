package journal

import (
	"errors"
	"io/fs"
	"sync/atomic"
)

// keeper does the slow work on finished segments, away from the appending goroutine.
type keeper struct {
	unsynced uint64 // the first segment that may not be on the disk in full
	oldest   uint64
	sizes    []int64 // of the finished segments, from oldest on
	kept     atomic.Int64
}

// Maintain syncs the finished segments, and deletes the oldest while there are more bytes than
// the retention allows. Call it about once a second.
func (j *Journal) Maintain() error {
	k, current := &j.keeper, j.current.Load()
	if current == 0 {
		return nil
	}
	if dir, ok := j.disk.(Dir); ok {
		dir.startWriteBack(SegmentName(current))
	}
	// Deleting comes first: it is what makes room on a full disk.
	if err := k.retain(j.disk, current, j.config); err != nil || k.unsynced >= current {
		return err
	}
	if err := k.syncThrough(j.disk, current-1); err != nil {
		return err
	}
	return writeMarker(j.disk, marker{BootID: j.config.BootID, SyncAlways: j.config.SyncAlways, Unsynced: k.unsynced})
}

// Sync puts all that has been appended on the disk. It must not run beside Maintain.
func (j *Journal) Sync() error {
	current := j.current.Load()
	if current == 0 {
		return nil
	}
	return errors.Join(j.Maintain(), syncFile(j.disk, SegmentName(current)), j.disk.Sync())
}

// Kept returns the journal's size at the last Maintain. Any goroutine may call it.
func (j *Journal) Kept() int64 { return j.keeper.kept.Load() }

func (k *keeper) syncThrough(disk Disk, last uint64) error {
	for index := max(k.unsynced, k.oldest); index <= last; index++ {
		if err := syncFile(disk, SegmentName(index)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := disk.Sync(); err != nil {
		return err
	}
	k.unsynced = last + 1
	return nil
}

func syncFile(disk Disk, name string) error {
	file, err := disk.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// retain tolerates old segments that the operator has moved away.
func (k *keeper) retain(disk Disk, current uint64, config Config) error {
	for index := k.oldest + uint64(len(k.sizes)); index < current; index++ {
		size, err := SegmentSize(disk, index)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		k.sizes = append(k.sizes, size)
	}
	total, err := SegmentSize(disk, current)
	if err != nil {
		return err
	}
	for _, size := range k.sizes {
		total += size
	}
	// The newest segment that is safely on the disk stays, for a restart after a loss of power.
	for config.Retention > 0 && total > config.Retention && k.oldest+1 < k.unsynced {
		if err := disk.Remove(SegmentName(k.oldest)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		// Or a loss of power could bring this one back and not the next, which leaves a gap.
		if err := disk.Sync(); err != nil {
			return err
		}
		total, k.sizes, k.oldest = total-k.sizes[0], k.sizes[1:], k.oldest+1
	}
	k.kept.Store(total)
	return nil
}
