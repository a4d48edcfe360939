package journal

import (
	"errors"
	"fmt"
	"io"

	"example.com/tommy/internal/store/ledger"
)

// A checkpoint only repeats what the groups before it imply, so its loss need not hide any event.
// The exception is the oldest one of a journal whose first segments are gone: the messages behind it
// can still be read, but the clocks and logins are unknown until the next checkpoint.

// Need is what a Reader's caller must have intact.
type Need uint8

const (
	// NeedAll stops at a damaged checkpoint.
	NeedAll Need = iota
	// NeedState goes past one, and leaves out a segment for which the state is unknown.
	NeedState
	// NeedMessages reads that segment too. Meanwhile only the Ledger's position is right.
	NeedMessages
)

// CheckpointWarnings describes each damaged checkpoint, and what it means to a Reader with that need.
// It leaves other faults to the Reader.
func CheckpointWarnings(disk Disk, need Need) (warnings []string) {
	indexes, _ := Segments(disk)
	known := len(indexes) > 0 && indexes[0] == 1
	for _, index := range indexes {
		s, _, err := openCheckpoint(disk, index)
		if err == nil {
			known, _ = true, s.file.Close() // only read from
		} else if isGarbled(err) {
			effect := "reading the events behind it"
			if !known && need == NeedState {
				effect = "leaving that segment out, since nothing else tells its clocks and logins"
			}
			warnings = append(warnings, fmt.Sprintf("%v. That is a checkpoint: %s", err, effect))
		}
	}
	return warnings
}

// isGarbled reports whether bytes are there, and wrong.
func isGarbled(err error) bool {
	damage, ok := errors.AsType[*Damage](err)
	return ok && !damage.short
}

// openCheckpoint returns a segment positioned at its first group, and the checkpoint before that.
func openCheckpoint(disk Disk, index uint64) (*segment, []byte, error) {
	s, err := openSegment(disk, index)
	if err != nil {
		return nil, nil, err
	}
	checkpoint, err := s.read()
	if errors.Is(err, io.EOF) {
		err = s.damage("the file ends before its checkpoint", true)
	}
	if err != nil {
		return nil, nil, errors.Join(err, s.file.Close())
	}
	return s, checkpoint, nil
}

// openAt returns a segment positioned at an offset, whatever comes before that.
func openAt(disk Disk, at Place) (*segment, error) {
	file, err := disk.Open(SegmentName(at.Segment))
	if err != nil {
		return nil, err
	}
	return &segment{file: file, path: disk.Path(SegmentName(at.Segment)), next: at}, nil
}

// findFirstGroup returns a segment positioned at the first group behind a damaged checkpoint, and
// that group. A record's header is valid at one place only, so it can be searched for.
// If there is none, it returns the damage.
func findFirstGroup(disk Disk, index uint64, damage error) (*segment, *ledger.Group, error) {
	const earliest = segmentHeader + recordHeader
	s, err := openAt(disk, Place{index, earliest})
	if err != nil {
		return nil, nil, err
	}
	for group := new(ledger.Group); s.next.Offset <= earliest+ledger.MaxCheckpoint; s.next.Offset++ {
		body, err := s.recordAt(s.next)
		if err == nil && group.Parse(body) == nil {
			return s, group, nil
		}
		if !isGarbled(err) {
			break
		}
	}
	return nil, nil, errors.Join(damage, s.file.Close())
}

// salvage opens a segment whose checkpoint is damaged.
func (r *Reader) salvage(index uint64, damage error) (*segment, error) {
	switch {
	case index == 1 || r.segment != nil && !r.partial:
		return openAt(r.disk, Place{index, int64(segmentHeader + recordHeader + len(r.Ledger.AppendCheckpoint(nil)))})
	case r.need == NeedState && len(r.indexes) == 0:
		return nil, damage
	case r.need == NeedState:
		return r.open()
	}
	s, first, err := findFirstGroup(r.disk, index, damage)
	if err != nil || r.partial {
		return s, err
	}
	before, _, sealed, _ := first.Checksums() // Next checks the group
	l := r.Ledger
	if sealed && first.Version() == 0 {
		_ = l.ApplyChecked(&ledger.Group{Notes: ledger.AppendVersion(nil)}) // cannot fail on an empty ledger
	}
	l.Session, l.Next, l.Groups, l.Checksum, r.partial = first.Session, first.First, first.Serial-1, before, true
	return s, nil
}

// follows reports whether a checkpoint is where the groups read so far have led.
func (r *Reader) follows(checkpoint []byte) bool {
	if r.partial {
		session, next := ledger.Position(checkpoint)
		return session == r.Ledger.Session && next == r.Ledger.Next
	}
	return r.segment == nil || string(checkpoint) == string(r.Ledger.AppendCheckpoint(nil))
}
