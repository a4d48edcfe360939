package replica

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"example.com/tommy/internal/store/journal"
)

const (
	// copySegments bounds one offer; a replica that needs more asks again.
	copySegments = 256
	incoming     = "incoming.tmp"
	repairing    = "repair.tmp"
)

// Segment is the start of a segment's file, as one replica offers it to another.
type Segment struct {
	Index uint64 `json:"index"`
	Size  int64  `json:"size"`
}

// Peer asks another replica for what its Offer lists, and returns what its Send writes.
type Peer func(from, serial uint64) ([]Segment, io.ReadCloser, error)

// Offer lists the segments from one on, the last only as far as its whole groups go, if the
// journal reaches a serial. Any goroutine may call it, and Send.
func (a *Applier) Offer(from, serial uint64) (offered []Segment, err error) {
	a.ends.Lock()
	end, have := a.end, a.Serial()
	a.ends.Unlock()
	if a.Untrusted() != nil {
		return nil, ErrUntrusted
	}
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

// damagedCopy means that a peer's segment is not sound.
type damagedCopy struct {
	index uint64
	cause error
}

func (d damagedCopy) Error() string {
	return fmt.Sprintf("its copy of segment %d is damaged: %v", d.index, d.cause)
}

// CatchUp tries each peer once, until the journal reaches a serial. It installs only what it has
// checked. After a failure the journal is whole, and may have grown; a fatal error is final.
func (a *Applier) CatchUp(serial uint64, peers []Peer) (failure, fatal error) {
	var damaged []uint64
	before := a.Serial()
	for _, peer := range peers {
		failed, fatal := a.copyFrom(peer, serial)
		if fatal != nil || a.Serial() >= serial {
			return nil, a.distrustIfAtFault(fatal)
		}
		if bad, is := errors.AsType[damagedCopy](failed); is && (len(damaged) == 0 || damaged[0] == bad.index) {
			damaged = append(damaged, bad.index)
		}
		failure = errors.Join(failure, failed)
	}
	// A peer that is down may have a sound copy, but the cluster may need this replica before it returns.
	if a.refusals++; len(damaged) == 0 || a.Serial() > before {
		a.refusals = 0
	} else if len(damaged) == len(peers) || a.refusals >= maxRefusals {
		a.config.Log.Error("no replica that answers has a sound copy of a segment, so this journal will begin after it", "segment", damaged[0])
		a.skipTo, a.refusals = damaged[0]+1, 0
	}
	return failure, nil
}

// maxRefusals is how many rounds of CatchUp a silent peer gets to offer a sound copy.
const maxRefusals = 10

func (a *Applier) copyFrom(peer Peer, serial uint64) (failure, fatal error) {
	last := a.journal.End()
	segments, from, err := peer(max(last.Segment, a.skipTo), serial)
	if err != nil {
		return err, nil
	}
	defer from.Close()
	if len(segments) == 0 || !a.updates.hasRoom() {
		a.skipTo = 0 // the damage is in the peer's last segment, which another peer may yet supply
		return ErrWait, nil
	}
	a.keeping.Lock()
	defer a.keeping.Unlock()
	if a.journal == nil {
		return nil, errClosed
	}
	// The first is checked before the journal is closed, so that a bad offer costs nothing.
	contents, err := a.receive(from, segments[0], incoming)
	overlaps := segments[0].Index == last.Segment
	afresh := !overlaps
	if _, damaged := errors.AsType[damagedCopy](err); damaged && overlaps && segments[0].Size == last.Offset && len(segments) > 1 {
		// This journal has all of that segment, and this peer may have the only sound copy of the next.
		if contents, err = journal.CheckSegment(a.config.Disk, journal.SegmentName(last.Segment), last.Segment, nil); err == nil {
			segments, overlaps = segments[1:], false
			contents, err = a.receiveNext(from, segments[0], contents)
		}
	}
	if err != nil {
		return failOrStop(err)
	}
	if overlaps {
		if continues, err := a.continues(last); err != nil {
			return failOrStop(err)
		} else if !continues {
			return nil, fmt.Errorf("%w: its segment %d is not the start of another replica's", ErrUntrusted, last.Segment)
		}
	}
	closing := a.journal
	a.journal = nil
	if fatal = closing.Close(); fatal == nil && afresh {
		fatal = a.dropSegments(a.skipTo > last.Segment)
	}
	for i := 0; fatal == nil && failure == nil; {
		if fatal = errors.Join(a.config.Disk.Rename(incoming, journal.SegmentName(segments[i].Index)), a.config.Disk.Sync()); fatal != nil {
			break
		}
		if i++; i == len(segments) {
			break
		}
		contents, err = a.receiveNext(from, segments[i], contents)
		failure, fatal = failOrStop(err)
	}
	if fatal == nil {
		fatal = a.open()
	}
	if fatal == nil {
		a.updates.publish(update{ledger: new(*a.journal.Ledger)})
	}
	return failure, fatal
}

// failOrStop tells this replica's own failing disk, which is final, from all else.
func failOrStop(err error) (failure, fatal error) {
	if journal.Failing(err) {
		return nil, err
	}
	return err, nil
}

// receive writes a segment to a file, and checks it there.
func (a *Applier) receive(from io.Reader, segment Segment, name string) (contents journal.Contents, err error) {
	disk := a.config.Disk
	file, err := disk.Edit(name)
	if err != nil {
		return contents, err
	}
	if err = file.Truncate(0); err == nil {
		_, err = io.CopyN(io.NewOffsetWriter(file, 0), from, segment.Size)
	}
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		if contents, err = journal.CheckSegment(disk, name, segment.Index, nil); err != nil && !journal.Failing(err) {
			err = damagedCopy{segment.Index, err}
		}
	}
	if err != nil {
		err = errors.Join(err, disk.Remove(name))
	}
	return contents, err
}

// receiveNext receives a segment that must follow from the one before.
func (a *Applier) receiveNext(from io.Reader, segment Segment, before journal.Contents) (journal.Contents, error) {
	contents, err := a.receive(from, segment, incoming)
	if err == nil && !bytes.Equal(contents.Checkpoint, before.End) {
		err = damagedCopy{segment.Index, errors.New("it does not follow from the segment before")}
	}
	return contents, err
}

// continues reports whether the incoming segment begins with this journal's last. Journals of one
// history are the same byte for byte.
func (a *Applier) continues(last journal.Place) (bool, error) {
	var sums [2][]byte
	for i, name := range []string{journal.SegmentName(last.Segment), incoming} {
		file, err := a.config.Disk.Open(name)
		if err != nil {
			return false, err
		}
		sum := sha256.New()
		_, err = io.Copy(sum, io.NewSectionReader(file, 0, last.Offset))
		if sums[i] = sum.Sum(nil); errors.Join(err, file.Close()) != nil {
			return false, err
		}
	}
	return bytes.Equal(sums[0], sums[1]), nil
}

// dropSegments empties the journal for a copy that does not continue it. The others have deleted
// these segments as too old, unless the copy only skips a damaged one; then they are kept aside.
func (a *Applier) dropSegments(keep bool) error {
	disk := a.config.Disk
	old, err := journal.Segments(disk)
	for i := 0; i < len(old) && err == nil; i++ {
		if name := journal.SegmentName(old[i]); keep {
			err = disk.Rename(name, name+asideSuffix)
		} else {
			err = disk.Remove(name)
		}
		// One at a time, or a loss of power could leave a gap among them.
		err = errors.Join(err, disk.Sync())
	}
	return err
}

// Repair replaces a finished segment by the first sound copy that a peer has. Any one goroutine may call it.
func (a *Applier) Repair(index uint64, peers []Peer) (failure error) {
	failure = errors.New("no replica has a sound copy")
	for _, peer := range peers {
		err := a.repairFrom(peer, index)
		if err == nil {
			return nil
		}
		failure = errors.Join(failure, err)
	}
	return failure
}

func (a *Applier) repairFrom(peer Peer, index uint64) error {
	segments, from, err := peer(index, 0)
	if err != nil {
		return err
	}
	defer from.Close()
	if len(segments) < 2 || segments[0].Index != index {
		return errors.New("a replica does not have it, or has not finished it")
	}
	disk, name := a.config.Disk, journal.SegmentName(index)
	if _, err := a.receive(from, segments[0], repairing); err != nil {
		return err
	}
	return a.keep(func(*journal.Journal) error {
		_, err := journal.SegmentSize(disk, index) // retention may have deleted it meanwhile
		if err == nil {
			err = journal.CheckFinished(disk, repairing, index, nil)
		}
		if err != nil {
			return errors.Join(err, disk.Remove(repairing))
		}
		return errors.Join(disk.Rename(repairing, name), disk.Sync())
	})
}
