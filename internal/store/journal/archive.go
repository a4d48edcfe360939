package journal

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"sort"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/ledger"
)

const (
	// markSpacing is the most bytes scanned to find a message in a segment that is indexed.
	markSpacing     = 64 << 10
	indexedSegments = 8
)

// Archive finds one session's messages in a journal that may be in use. It is for one goroutine.
type Archive struct {
	disk    Disk
	session mold.Session
	starts  []start // of the segments, oldest first
	open    []*indexed
	end     *uint64 // once End has found it
}

// beyond stands for a message's number at a place where a later session has begun.
const beyond = math.MaxUint64

// start is a segment and the session's first message that it can hold: 0 if it began earlier.
type start struct{ segment, message uint64 }

// indexed is an open segment, with the places of some of its groups, as far as it has been read.
type indexed struct {
	*segment
	marks []mark
}

type mark struct {
	message uint64
	offset  int64
}

// NewArchive returns an Archive that touches the disk only when asked.
func NewArchive(disk Disk, session mold.Session) *Archive {
	return &Archive{disk: disk, session: session}
}

// Close closes the segments that are open.
func (a *Archive) Close() (err error) {
	for _, s := range a.open {
		err = errors.Join(err, s.file.Close())
	}
	a.open = nil
	return err
}

// Oldest returns the number of the oldest message kept.
func (a *Archive) Oldest() uint64 {
	if len(a.starts) == 0 && a.refresh() != nil || len(a.starts) == 0 {
		return 1
	}
	return max(a.starts[0].message, 1)
}

// Read appends consecutive blocks to dst, from a message on, within both limits. It returns how
// many: none if that message is not kept.
func (a *Archive) Read(dst []byte, from uint64, maxSize, maxCount int) ([]byte, int, error) {
	dst, count, err := a.read(dst, from, maxSize, maxCount)
	if count > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return dst, count, err
	}
	// Segments have been added or deleted since the last look.
	if err := a.refresh(); err != nil {
		return dst, 0, err
	}
	return a.read(dst, from, maxSize, maxCount)
}

func (a *Archive) read(dst []byte, from uint64, maxSize, maxCount int) (_ []byte, count int, err error) {
	holder := sort.Search(len(a.starts), func(i int) bool { return a.starts[i].message > from }) - 1
	if holder < 0 {
		return dst, 0, nil
	}
	s, err := a.segment(a.starts[holder].segment)
	if err != nil {
		return dst, 0, err
	}
	s.next.Offset = s.marks[sort.Search(len(s.marks), func(i int) bool { return s.marks[i].message > from })-1].offset
	var group ledger.Group
	for count < maxCount {
		if err := s.nextGroup(&group, a.session); err != nil {
			if damage := new(Damage); errors.Is(err, io.EOF) || errors.As(err, &damage) && damage.short || count > 0 {
				break
			}
			return dst, 0, err
		}
		if group.Session.After(a.session) {
			break
		}
		if group.Session != a.session || group.Next() <= from {
			continue
		}
		skipped, _ := mold.Fit(group.Blocks, len(group.Blocks), int(from-group.First))
		size, taken := mold.Fit(group.Blocks[skipped:], maxSize, maxCount-count)
		dst = append(dst, group.Blocks[skipped:skipped+size]...)
		count, maxSize, from = count+taken, maxSize-size, from+uint64(taken)
		if from < group.Next() {
			break
		}
	}
	return dst, count, nil
}

// End is for a session that a later one has replaced. It returns the number after its last
// message, or 0 if the journal does not hold its end.
func (a *Archive) End() (uint64, error) {
	if a.end != nil {
		return *a.end, nil
	}
	if err := a.refresh(); err != nil {
		return 0, err
	}
	// The last segment that can hold the session may have begun just after its last group.
	holders := sort.Search(len(a.starts), func(i int) bool { return a.starts[i].message == beyond })
	var end uint64
	for _, holder := range a.starts[max(holders-2, 0):holders] {
		s, err := a.segment(holder.segment)
		if err != nil {
			return 0, err
		}
		s.next.Offset = s.marks[sort.Search(len(s.marks), func(i int) bool { return s.marks[i].message == beyond })-1].offset
		for group := new(ledger.Group); !group.Session.After(a.session); {
			if err := s.nextGroup(group, a.session); errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return 0, err
			}
			if group.Session == a.session && group.Ends() {
				end = group.Next()
			}
		}
	}
	a.end = &end
	return end, nil
}

func (s *indexed) nextGroup(group *ledger.Group, session mold.Session) error {
	offset := s.next.Offset
	body, err := s.read()
	if err == nil {
		err = group.Parse(body)
	}
	if err == nil && offset >= s.marks[len(s.marks)-1].offset+markSpacing {
		reached := mark{offset: offset}
		if group.Session == session {
			reached.message = group.First
		} else if group.Session.After(session) {
			reached.message = beyond
		}
		s.marks = append(s.marks, reached)
	}
	return err
}

func (a *Archive) segment(index uint64) (*indexed, error) {
	for _, s := range a.open {
		if s.next.Segment == index {
			return s, nil
		}
	}
	opened, _, err := a.openAtGroups(index)
	if err != nil {
		return nil, err
	}
	if len(a.open) == indexedSegments {
		_ = a.open[0].file.Close() // only read from
		a.open = a.open[1:]
	}
	a.open = append(a.open, &indexed{segment: opened, marks: []mark{{offset: opened.next.Offset}}})
	return a.open[len(a.open)-1], nil
}

func (a *Archive) openAtGroups(index uint64) (*segment, start, error) {
	s, checkpoint, err := openCheckpoint(a.disk, index)
	session, next := ledger.Position(checkpoint)
	if isGarbled(err) {
		var first *ledger.Group
		if s, first, err = findFirstGroup(a.disk, index, err); err == nil {
			session, next = first.Session, first.First
		}
	}
	if err != nil {
		return nil, start{}, err
	}
	begins := start{segment: index}
	if session == a.session {
		begins.message = next
	} else if session.After(a.session) {
		begins.message = beyond
	}
	return s, begins, nil
}

// refresh lets go of deleted segments, so that their space is freed, and looks at new ones.
func (a *Archive) refresh() error {
	indexes, err := Segments(a.disk)
	if err != nil || len(indexes) == 0 {
		return err
	}
	if len(a.starts) > 0 && a.starts[0].segment < indexes[0] {
		a.starts = a.starts[min(int(indexes[0]-a.starts[0].segment), len(a.starts)):]
		if err := a.Close(); err != nil {
			return err
		}
	}
	for _, index := range indexes[min(len(a.starts), len(indexes)):] {
		s, begins, err := a.openAtGroups(index)
		if err != nil {
			return err
		}
		a.starts = append(a.starts, begins)
		if err := s.file.Close(); err != nil {
			return err
		}
	}
	return nil
}
