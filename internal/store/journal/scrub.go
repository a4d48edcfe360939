package journal

import (
	"bytes"
	"errors"
	"io"

	"example.com/tommy/internal/store/ledger"
)

// Contents is what CheckSegment found in a sound segment.
type Contents struct {
	Checkpoint []byte // the one that it starts with
	End        []byte // the one that the next segment must start with
}

// CheckSegment reads a file as the segment with some index, and checks every record and group.
// A fault is a *Damage. pace, if not nil, is told of the bytes read, and may wait or give up.
func CheckSegment(disk Disk, name string, index uint64, pace func(bytes int) error) (contents Contents, err error) {
	r := &Reader{Ledger: new(ledger.Ledger), disk: alias{disk, name}, indexes: []uint64{index}}
	defer r.Close()
	if err := r.openNext(); err != nil {
		return contents, err
	}
	contents.Checkpoint = r.Ledger.AppendCheckpoint(nil)
	for err == nil {
		var group *ledger.Group
		if group, err = r.Next(); err == nil && pace != nil {
			err = pace(group.Size())
		}
	}
	if !errors.Is(err, io.EOF) {
		return contents, err
	}
	contents.End = r.Ledger.AppendCheckpoint(nil)
	return contents, nil
}

// alias is a Disk on which every name means one file.
type alias struct {
	Disk
	name string
}

func (a alias) Open(string) (File, error) { return a.Disk.Open(a.name) }

func (a alias) Path(string) string { return a.Disk.Path(a.name) }

// CheckFinished is CheckSegment for a segment that has a successor, at whose start it must end.
func CheckFinished(disk Disk, name string, index uint64, pace func(bytes int) error) error {
	contents, err := CheckSegment(disk, name, index, pace)
	if err != nil {
		return err
	}
	next, err := openSegment(disk, index+1)
	var checkpoint []byte
	if err == nil {
		defer next.file.Close()
		checkpoint, err = next.read()
	}
	if damage := new(Damage); errors.As(err, &damage) {
		return nil // it is the successor's, and is found when that is checked
	}
	if err == nil && !bytes.Equal(checkpoint, contents.End) {
		size, _ := SegmentSize(disk, index)
		return &Damage{Path: disk.Path(name), Offset: size, Cause: "it does not end where the next segment begins"}
	}
	return err
}
