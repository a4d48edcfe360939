package journal

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
)

// keeper does the slow work on finished segments, away from the appending goroutine.
type keeper struct {
	unsynced uint64 // the first segment that may not be on the disk in full
	oldest   uint64
	sizes    []int64 // of the finished segments, from oldest on
	kept     atomic.Int64
	failure  atomic.Pointer[error] // of a sync; final
}

// Maintain syncs the finished segments, and deletes the oldest while there are more bytes than
// the retention allows. Call it about once a second.
func (j *Journal) Maintain() error {
	k, current := &j.keeper, j.current.Load()
	if failure := k.failure.Load(); failure != nil {
		return *failure
	}
	if current == 0 {
		return nil
	}
	if dir, ok := j.disk.(interface{ startWriteBack(string) }); ok { // a Dir, or what embeds one
		dir.startWriteBack(SegmentName(current))
	}
	// Deleting comes first: it is what makes room on a full disk.
	if err := k.retain(j.disk, current, j.config); err != nil || k.unsynced >= current {
		return err
	}
	if err := j.syncThrough(current - 1); err != nil {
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
	if err := j.Maintain(); err != nil {
		return err
	}
	return j.stopOnFailedSync(errors.Join(syncFile(j.disk, SegmentName(current)), j.disk.Sync()))
}

// Kept returns the journal's size at the last Maintain. Any goroutine may call it.
func (j *Journal) Kept() int64 { return j.keeper.kept.Load() }

// stopOnFailedSync makes the failure of a sync final. Linux reports it once, and may then drop the
// bytes or count them as written, so a later sync succeeds without them. Only writing them again
// helps, which the next Open does.
func (j *Journal) stopOnFailedSync(err error) error {
	if err == nil {
		return nil
	}
	failure := fmt.Errorf("%w (%s); the disk may lack what was written since the last sync, so mend it and start again", ErrSync, err) //nolint:errorlint // not to be retried as a full disk
	j.keeper.failure.Store(&failure)
	return errors.Join(failure, writeMarker(j.disk, marker{BootID: j.config.BootID, Unsynced: j.keeper.unsynced, DataLoss: true, SyncFailed: true}))
}

// ErrSync marks the final failure of a sync.
var ErrSync = errors.New("cannot sync the journal")

func (j *Journal) syncThrough(last uint64) error {
	k, disk := &j.keeper, j.disk
	if failure := k.failure.Load(); failure != nil {
		return *failure
	}
	for index := max(k.unsynced, k.oldest); index <= last; index++ {
		if err := syncFile(disk, SegmentName(index)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return j.stopOnFailedSync(err)
		}
	}
	if err := disk.Sync(); err != nil {
		return j.stopOnFailedSync(err)
	}
	k.unsynced = last + 1
	return nil
}

// rewrite writes a segment's bytes again, so that the next sync really covers them.
func rewrite(disk Disk, index uint64) error {
	size, err := SegmentSize(disk, index)
	if err != nil {
		return err
	}
	file, err := disk.Edit(SegmentName(index))
	if err != nil {
		return err
	}
	_, err = io.Copy(io.NewOffsetWriter(file, 0), io.NewSectionReader(file, 0, size))
	return errors.Join(err, file.Sync(), file.Close())
}

// SetAside empties a folder of its journal by adding a suffix to the segments' names. It deletes
// those that had it before.
func SetAside(disk Disk, suffix string) error {
	indexes, err := Segments(disk)
	names, listErr := disk.List()
	if err := errors.Join(err, listErr); err != nil {
		return err
	}
	for _, name := range names {
		if strings.HasSuffix(name, suffix) && len(indexes) > 0 || slices.Contains([]string{markerName, sealName, witnessName}, name) {
			err = errors.Join(err, disk.Remove(name))
		}
	}
	for _, index := range indexes {
		err = errors.Join(err, disk.Rename(SegmentName(index), SegmentName(index)+suffix))
	}
	return errors.Join(err, disk.Sync())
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
