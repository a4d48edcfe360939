package journal

import (
	"errors"
	"fmt"
	"io"

	"example.com/tommy/internal/store/ledger"
)

// Reader yields a journal's groups in order, in bounded memory. It checks every checksum, and
// that each checkpoint equals what the groups before it imply. It takes no lock, so it can read
// beside a running sequencer.
type Reader struct {
	// Ledger is the state after the group that Next returned last.
	Ledger *ledger.Ledger

	disk     Disk
	indexes  []uint64 // those not yet opened
	segment  *segment
	group    ledger.Group
	place    Place
	groupsAt int64 // where the open segment's checkpoint ends
	consumed int64
	need     Need
	partial  bool // Ledger has only the position
}

// NewReader opens the oldest segment. Ledger then holds the state before the first group kept.
func NewReader(disk Disk) (*Reader, error) { return NewReaderFor(disk, NeedAll) }

// NewReaderFor is NewReader for a caller that may do without some checkpoints.
func NewReaderFor(disk Disk, need Need) (*Reader, error) {
	indexes, err := Segments(disk)
	if err != nil {
		return nil, fmt.Errorf("%w; give the journal's folder", err)
	}
	if len(indexes) == 0 {
		return nil, fmt.Errorf("%s has no *%s file; give the folder that the sequencer's journal.dir names", disk.Path(""), segmentSuffix)
	}
	if err := checkNoneMissing(disk, indexes); err != nil {
		return nil, err
	}
	r := &Reader{Ledger: new(ledger.Ledger), disk: disk, indexes: indexes, need: need}
	return r, r.openNext()
}

// Next returns the next group, valid until the next call, or io.EOF. A fault is a *Damage.
func (r *Reader) Next() (*ledger.Group, error) {
	for {
		r.place = r.segment.next
		body, err := r.segment.read()
		if errors.Is(err, io.EOF) && len(r.indexes) > 0 {
			if err := r.openNext(); err != nil {
				return nil, err
			}
			continue
		}
		if err != nil {
			return nil, err
		}
		if err = r.group.Parse(body); err == nil {
			err = r.Ledger.Apply(&r.group)
		}
		if err != nil {
			return nil, r.Fault(err.Error())
		}
		return &r.group, nil
	}
}

// Fault returns an error that names where the last group is stored.
func (r *Reader) Fault(cause string) *Damage {
	return &Damage{Path: r.segment.path, Offset: r.place.Offset, Cause: cause, sound: true}
}

// Consumed returns how many bytes have been read, for a progress bar.
func (r *Reader) Consumed() int64 { return r.consumed + r.segment.next.Offset }

// Torn reports whether an error of Next is only an unfinished write at the journal's end. A
// running sequencer's journal may look so at any moment.
func (r *Reader) Torn(err error) bool {
	var damage *Damage
	return errors.As(err, &damage) && damage.short && len(r.indexes) == 0
}

// Close closes the segment that is open.
func (r *Reader) Close() error {
	if r.segment == nil {
		return nil
	}
	return r.segment.file.Close()
}

func (r *Reader) openNext() error {
	next, err := r.open()
	if err != nil {
		return err
	}
	if r.segment != nil {
		r.consumed += r.segment.next.Offset
		err = r.segment.file.Close()
	}
	r.segment, r.groupsAt = next, next.next.Offset
	return err
}

// open returns the next segment, positioned at its first group.
func (r *Reader) open() (*segment, error) {
	index := r.indexes[0]
	r.indexes, r.place = r.indexes[1:], Place{Segment: index}
	next, checkpoint, err := openCheckpoint(r.disk, index)
	switch {
	case r.need != NeedAll && isGarbled(err):
		return r.salvage(index, err)
	case err != nil:
		return nil, err
	case !r.follows(checkpoint):
		err = &Damage{Path: next.path, Offset: segmentHeader, Cause: "its checkpoint does not follow from the segment before"}
	case (r.segment == nil || r.partial) && r.Ledger.Restore(checkpoint) != nil:
		err = &Damage{Path: next.path, Offset: segmentHeader, Cause: ledger.ErrCheckpoint.Error()}
	default:
		r.partial = false
		return next, nil
	}
	return nil, errors.Join(err, next.file.Close())
}

// Size returns the bytes in all of a journal's segments.
func Size(disk Disk) (total int64, err error) {
	indexes, err := Segments(disk)
	for _, index := range indexes {
		size, err := SegmentSize(disk, index)
		if err != nil {
			return 0, err
		}
		total += size
	}
	return total, err
}

// SegmentSize returns the bytes in one segment.
func SegmentSize(disk Disk, index uint64) (int64, error) {
	file, err := disk.Open(SegmentName(index))
	if err != nil {
		return 0, err
	}
	size, err := file.Size()
	return size, errors.Join(err, file.Close())
}
