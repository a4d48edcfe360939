package replica

import (
	"errors"
	"fmt"
	"io"

	"example.com/tommy/internal/store/journal"
)

const (
	// copySegments bounds one offer; a replica that needs more asks again.
	copySegments = 256
	incoming     = "incoming.tmp"
)

// Segment is the start of a segment's file, as one replica offers it to another.
type Segment struct {
	Index uint64 `json:"index"`
	Size  int64  `json:"size"`
}

// LastSegment returns the first segment to ask for when the journal is behind.
func (a *Applier) LastSegment() uint64 { return a.journal.End().Segment }

// Offer lists the segments from one on, the last only as far as its whole groups go, if the
// journal reaches a serial. Any goroutine may call it, and Send.
func (a *Applier) Offer(from, serial uint64) (offered []Segment, err error) {
	a.ends.Lock()
	end, have := a.end, a.Serial()
	a.ends.Unlock()
	if have < serial {
		return nil, fmt.Errorf("its journal ends at group %d", have)
	}
	indexes, err := journal.Segments(a.config.Disk)
	for _, index := range indexes {
		if index < from || index > end.Segment || len(offered) == copySegments {
			continue
		}
		size, err := journal.SegmentSize(a.config.Disk, index)
		if err != nil {
			return nil, err
		}
		if index == end.Segment {
			size = end.Offset
		}
		offered = append(offered, Segment{index, size})
	}
	return offered, err
}

// Send writes the segments offered. On a failure it stops short, which the receiver sees.
func (a *Applier) Send(to io.Writer, segments []Segment) error {
	for _, segment := range segments {
		file, err := a.config.Disk.Open(journal.SegmentName(segment.Index))
		if err != nil {
			return err
		}
		_, err = io.CopyN(to, io.NewSectionReader(file, 0, segment.Size), segment.Size)
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}

// Install puts what another replica sends in place of the journal's end. After a failure the
// journal is whole, and may have grown; a fatal error leaves it closed.
func (a *Applier) Install(from io.Reader, segments []Segment) (failure, fatal error) {
	if !a.updates.hasRoom() {
		return ErrWait, nil
	}
	a.keeping.Lock()
	defer a.keeping.Unlock()
	last, closing := a.LastSegment(), a.journal
	a.journal = nil
	if err := closing.Close(); err != nil {
		return nil, err
	}
	for i := 0; i < len(segments) && failure == nil; i++ {
		failure = a.receive(from, segments[i], i == 0 && segments[0].Index != last)
	}
	if err := a.open(); err != nil {
		return failure, err
	}
	a.updates.publish(update{ledger: new(*a.journal.Ledger)})
	return failure, nil
}

// receive installs one segment whole or not at all. With afresh, it need not continue the ones
// here, which the others have already deleted as too old; so they go too.
func (a *Applier) receive(from io.Reader, segment Segment, afresh bool) error {
	disk := a.config.Disk
	file, err := disk.Edit(incoming)
	if err != nil {
		return err
	}
	if err = file.Truncate(0); err == nil {
		_, err = io.CopyN(io.NewOffsetWriter(file, 0), from, segment.Size)
	}
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, disk.Remove(incoming))
	}
	old, err := journal.Segments(disk)
	for i := 0; afresh && i < len(old) && err == nil; i++ {
		err = disk.Remove(journal.SegmentName(old[i]))
	}
	if err != nil {
		return err
	}
	return errors.Join(disk.Rename(incoming, journal.SegmentName(segment.Index)), disk.Sync())
}
