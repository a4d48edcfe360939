// Package backup copies a journal, to make a backup or to restore one.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

// staging is the subfolder that holds the segments until they are verified.
const staging = "unfinished"

// Copy copies a journal, which may be in use, to a new or empty folder, and verifies the copy.
// Segments only grow, so the copy is the history up to some whole group. It is marked, so that no
// sequencer takes it for all that was published. Raft's state stays behind: an old copy of that
// would let a replica vote twice.
func Copy(ctx context.Context, from journal.Disk, to journal.Dir) (summary inspect.Summary, err error) {
	segments, err := openSegments(from)
	defer func() {
		for _, s := range segments {
			_ = s.file.Close() // only read from
		}
	}()
	if err != nil {
		return summary, err
	}
	lock, err := to.Lock()
	if err != nil {
		return summary, err
	}
	defer lock.Close()
	names, err := to.List()
	if err != nil {
		return summary, err
	}
	if slices.ContainsFunc(names, func(name string) bool { return name != "lost+found" }) {
		return summary, fmt.Errorf("%s is not empty, and nothing is overwritten; move it away, or name a new folder", to)
	}
	stage := journal.Dir(to.Path(staging))
	if err := os.Mkdir(string(stage), 0o750); err != nil {
		return summary, err
	}
	defer os.RemoveAll(string(stage))
	if summary, err = copyVerified(ctx, segments, stage); err != nil {
		return summary, fmt.Errorf("no copy was made: %w", err)
	}
	if err := journal.MarkAsCopy(to); err != nil {
		return summary, err
	}
	// Newest first, so that an interruption leaves the latest state and not an early one.
	for _, s := range slices.Backward(segments) {
		if err := os.Rename(stage.Path(s.name), to.Path(s.name)); err != nil {
			return summary, err
		}
	}
	return summary, errors.Join(to.Sync(), journal.Dir(to.Path("..")).Sync())
}

type segment struct {
	name string
	file journal.File
}

// openSegments opens all at once, so that retention cannot take one away during the copy.
func openSegments(disk journal.Disk) (segments []segment, err error) {
	indexes, err := journal.Segments(disk)
	if err != nil {
		return nil, fmt.Errorf("%w; give the journal's folder", err)
	}
	for _, index := range slices.Backward(indexes) {
		name := journal.SegmentName(index)
		file, err := disk.Open(name)
		if errors.Is(err, fs.ErrNotExist) {
			break // retention has just deleted it, and those before it
		}
		if err != nil {
			return segments, err
		}
		segments = append(segments, segment{name, file})
	}
	if len(segments) == 0 {
		return nil, fmt.Errorf("%s has no *.journal file; name the folder to copy first, and the new one second", disk.Path(""))
	}
	slices.Reverse(segments)
	return segments, nil
}

func copyVerified(ctx context.Context, segments []segment, to journal.Dir) (summary inspect.Summary, err error) {
	var total, last int64
	for _, s := range segments {
		if last, err = s.copy(to); err != nil || ctx.Err() != nil {
			return summary, errors.Join(err, ctx.Err())
		}
		total += last
	}
	summary, err = inspect.Verify(ctx, to)
	if damage, ok := errors.AsType[*journal.Damage](err); ok {
		return summary, fmt.Errorf("%w; run 'tommy journal verify' on the original", damage)
	}
	if err != nil || summary.Torn == "" {
		return summary, err
	}
	// The copy ends in a write that was in progress.
	summary.Torn = ""
	file, err := to.Edit(segments[len(segments)-1].name)
	if err != nil {
		return summary, err
	}
	return summary, errors.Join(file.Truncate(last-(total-summary.Bytes)), file.Sync(), file.Close())
}

func (s segment) copy(to journal.Dir) (size int64, err error) {
	if size, err = s.file.Size(); err != nil {
		return 0, err
	}
	file, err := to.Edit(s.name)
	if err != nil {
		return 0, err
	}
	size, err = io.Copy(io.NewOffsetWriter(file, 0), io.NewSectionReader(s.file, 0, size))
	return size, errors.Join(err, file.Sync(), file.Close())
}
