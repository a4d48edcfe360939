package journal

import (
	"errors"
	"fmt"
	"sync/atomic"

	"example.com/tommy/internal/store/ledger"
)

// unnamed is a segment's file until it has its checkpoint.
const unnamed = "next.tmp"

// Config says how a journal is written and kept.
type Config struct {
	SegmentSize int64  // a segment that has reached this size takes no further group
	SyncAlways  bool   // wait for the disk at each group
	Retention   int64  // the most bytes to keep; 0 keeps all
	BootID      string // tells whether the page cache has outlived the last writer
	Witness     bool   // notice if the folder was restored, copied or shortened
}

// Journal appends groups. One goroutine calls Append, and any one other may call Maintain.
type Journal struct {
	// Ledger is the state after the last group. It belongs to the goroutine that appends.
	Ledger *ledger.Ledger

	disk        Disk
	config      Config
	file        File // nil until the first segment is made
	witness     File // nil unless the config asks for one
	end         Place
	version     uint8 // of the segment
	holds       bool  // the segment has a group
	dirty       bool  // a failed write may have left bytes beyond end
	dataLoss    bool  // a new session is still owed
	segmentSize int64
	framer      framer
	staging     []byte

	current atomic.Uint64 // the segment being written
	written atomic.Uint64
	keeper  keeper
}

// Append writes a group, and then applies it to Ledger. After an error for which Full is true,
// it may be called again, with the same group or one that has grown.
func (j *Journal) Append(group *ledger.Group) error {
	if failure := j.keeper.failure.Load(); failure != nil {
		return *failure
	}
	if err := j.Ledger.Check(group); err != nil {
		return fmt.Errorf("refusing group %d: %w", group.Serial, err)
	}
	if j.dirty {
		if err := j.file.Truncate(j.end.Offset); err != nil {
			return err
		}
		j.dirty = false
	}
	// A new format starts a segment, so that an older program finds a version and not a strange note.
	if version := max(j.Ledger.Version(), group.Version()); j.file == nil || j.holds && j.end.Offset >= j.segmentSize || version > j.version {
		if err := j.roll(version); err != nil {
			return err
		}
	}
	j.staging = group.Append(j.staging[:recordHeader])
	j.framer.seal(j.staging, j.end)
	if err := j.write(j.file, j.staging, j.end.Offset); err != nil {
		j.dirty = j.file.Truncate(j.end.Offset) != nil
		return err
	}
	j.end.Offset += int64(len(j.staging))
	j.holds = true
	if err := j.Ledger.ApplyChecked(group); err != nil {
		j.end.Offset -= int64(len(j.staging)) // a journal that ended with it could not be opened
		return errors.Join(fmt.Errorf("refusing a bad group, which is a bug: %w", err), j.file.Truncate(j.end.Offset))
	}
	return j.tellWitness()
}

func (j *Journal) write(file File, data []byte, offset int64) error {
	if _, err := file.WriteAt(data, offset); err != nil {
		return err
	}
	if j.config.SyncAlways {
		if err := file.Sync(); err != nil {
			return err
		}
	}
	j.written.Add(uint64(len(data)))
	return nil
}

// roll starts the next segment. It gets its name only once it has its checkpoint.
func (j *Journal) roll(version uint8) error {
	next := Place{Segment: j.end.Segment + 1, Offset: segmentHeader}
	start := be.AppendUint32(append(j.staging[:0], magic...), uint32(version))
	start = j.Ledger.AppendCheckpoint(start[:segmentHeader+recordHeader])
	j.framer.seal(start[segmentHeader:], next)
	j.staging = start

	file, err := j.disk.Edit(unnamed)
	if err != nil {
		return err
	}
	if err = file.Truncate(0); err == nil {
		err = j.write(file, start, 0)
	}
	if err == nil {
		err = j.disk.Rename(unnamed, SegmentName(next.Segment))
	}
	if err != nil {
		return errors.Join(err, file.Close())
	}
	// Once the segment has its name, the old one is finished whatever else fails.
	old := j.file
	j.file, j.end, j.holds = file, Place{Segment: next.Segment, Offset: int64(len(start))}, false
	j.version = version
	j.current.Store(next.Segment)
	if j.config.SyncAlways {
		if err := j.disk.Sync(); err != nil {
			return fmt.Errorf("cannot sync %s: %s", j.disk.Path(""), err) //nolint:errorlint // not to be retried as a full disk
		}
	}
	if old != nil {
		return old.Close()
	}
	return nil
}

// SetSegmentSize changes Config.SegmentSize. It is for the goroutine that appends.
func (j *Journal) SetSegmentSize(size int64) { j.segmentSize = size }

// End returns where the last group ends. It is for the goroutine that appends.
func (j *Journal) End() Place { return j.end }

// Written returns the bytes written since Open. Any goroutine may call it.
func (j *Journal) Written() uint64 { return j.written.Load() }

func (j *Journal) closeFiles() (err error) {
	for _, file := range []File{j.file, j.witness} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// Close puts everything on the disk, and marks the journal as closed in good order. Neither
// Append nor Maintain may be running.
func (j *Journal) Close() error {
	err := errors.Join(j.syncThrough(j.end.Segment), j.closeFiles())
	if err != nil || j.dirty || j.dataLoss {
		return err
	}
	return errors.Join(j.disk.Remove(markerName), j.disk.Sync())
}
