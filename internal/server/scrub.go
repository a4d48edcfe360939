package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"example.com/tommy/internal/server/monitor"
	"example.com/tommy/internal/store/journal"
)

const (
	scrubRate  = 4 << 20 // bytes a second
	scrubChunk = 64 << 10
	scrubPause = 6 * time.Hour // between two passes
	// Damaged segments are tried again after a pause that doubles, from the first of these to the second.
	firstRetry, lastRetry = time.Second, time.Minute
)

// scrubber reads the finished segments back, slowly, so that damage is found while a peer or a
// backup still has a sound copy. It is for one goroutine.
type scrubber struct {
	health *health
	disk   journal.Disk
	log    *slog.Logger
	repair func(index uint64) error // nil for a single server
	pace   *rate.Limiter

	pending []uint64 // the rest of this pass
	damaged map[uint64]error
	retry   *time.Timer
	backoff time.Duration
}

func (s *Server) newScrubber() *scrubber {
	c := &scrubber{
		health: &s.health, disk: s.health.disk, log: s.log, pace: rate.NewLimiter(scrubRate, scrubChunk),
		damaged: map[uint64]error{}, retry: time.NewTimer(lastRetry), backoff: lastRetry,
	}
	if s.replica != nil {
		c.repair = s.replica.RepairSegment
	}
	return c
}

// run makes its first pass at once, since a start reads only the journal's end.
func (c *scrubber) run(ctx context.Context) error {
	for next := time.NewTimer(0); ; c.show() {
		select {
		case <-ctx.Done():
			return nil
		case err := <-c.health.unreadable:
			c.suspect(err)
		case <-c.retry.C:
			for _, index := range slices.Sorted(maps.Keys(c.damaged)) {
				c.visit(ctx, index)
			}
			c.retryIn(min(2*c.backoff, lastRetry))
		case <-next.C:
			next.Reset(c.step(ctx))
		}
	}
}

func (c *scrubber) retryIn(pause time.Duration) {
	c.backoff = pause
	c.retry.Reset(pause)
}

// step checks the next segment, and returns how long to wait before the one after.
func (c *scrubber) step(ctx context.Context) time.Duration {
	if len(c.pending) == 0 {
		indexes, err := journal.Segments(c.disk)
		if err != nil {
			c.cannotRead(err)
			return lastRetry
		}
		for i := 1; i < len(indexes); i++ {
			if c.pending = append(c.pending, indexes[i-1]); indexes[i] != indexes[i-1]+1 {
				c.pending = append(c.pending, indexes[i-1]+1) // the start of a gap
			}
		}
	} else {
		c.visit(ctx, c.pending[0])
		c.pending = c.pending[1:]
	}
	if len(c.pending) == 0 {
		return scrubPause
	}
	return 0
}

// visit checks a segment, and repairs it if it must and can.
func (c *scrubber) visit(ctx context.Context, index uint64) {
	indexes, err := journal.Segments(c.disk)
	if err == nil && len(indexes) > 0 && index == indexes[len(indexes)-1] {
		return // it is still being written, so what a re-request found stands
	}
	if err == nil {
		err = c.check(ctx, index)
	}
	switch {
	case ctx.Err() != nil:
	case err == nil:
		if c.damaged[index] != nil {
			c.log.Info("a damaged segment has been replaced or deleted", "segment", journal.SegmentName(index))
		}
		delete(c.damaged, index)
	case !isDamage(err):
		c.cannotRead(err)
	default:
		c.found(index, err)
		c.mend(index, err)
	}
}

// check takes a segment that has gone from the journal's start as sound.
func (c *scrubber) check(ctx context.Context, index uint64) error {
	name, unpaid := journal.SegmentName(index), 0
	dropFromCache(c.disk.Path(name))
	err := journal.CheckFinished(c.disk, name, index, func(bytes int) (err error) {
		c.health.scrubbed.Add(uint64(bytes))
		for unpaid += bytes; unpaid >= scrubChunk && err == nil; unpaid -= scrubChunk {
			err = c.pace.WaitN(ctx, scrubChunk)
		}
		return err
	})
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// If the segment is there, it is its successor that is not.
	indexes, err := journal.Segments(c.disk)
	if at, present := slices.BinarySearch(indexes, index); err != nil || present || at == 0 {
		return err
	}
	return &journal.Damage{Path: c.disk.Path(name), Cause: "the segment is missing"}
}

// dropFromCache makes the next read test the device and not the page cache. It is only a hint.
func dropFromCache(path string) {
	if file, err := os.Open(path); err == nil {
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
		_ = file.Close()
	}
}

// isDamage tells a fault in a file from one in this process, such as too many open files.
func isDamage(err error) bool {
	_, fromKernel := errors.AsType[unix.Errno](err)
	return !fromKernel || journal.Failing(err) || errors.Is(err, unix.EBADMSG) || errors.Is(err, unix.EUCLEAN)
}

func (c *scrubber) found(index uint64, cause error) {
	known := c.damaged[index] != nil
	if c.damaged[index] = cause; !known {
		c.show()
		c.retryIn(firstRetry)
		c.log.Error("a journal segment is damaged", "segment", journal.SegmentName(index), "error", cause)
	}
}

func (c *scrubber) mend(index uint64, cause error) {
	if c.repair == nil {
		return
	}
	if err := c.repair(index); err != nil {
		c.log.Warn("cannot repair a segment yet", "segment", journal.SegmentName(index), "error", err)
		return
	}
	delete(c.damaged, index)
	c.health.warnings.notice(monitor.Repaired, "a segment was replaced by another replica's copy: "+cause.Error())
	c.log.Warn("repaired a segment from another replica", "segment", journal.SegmentName(index))
}

// suspect takes what kept a re-request from being answered.
func (c *scrubber) suspect(err error) {
	path := ""
	if damage, is := errors.AsType[*journal.Damage](err); is {
		path = damage.Path
	} else if failed, is := errors.AsType[*fs.PathError](err); is && isDamage(err) {
		path = failed.Path
	}
	indexes, _ := journal.Segments(c.disk) // without them, the error is shown as it is
	for _, index := range indexes {
		if path == c.disk.Path(journal.SegmentName(index)) {
			c.found(index, err)
			return
		}
	}
	c.cannotRead(err)
}

func (c *scrubber) cannotRead(err error) {
	c.health.warnings.notice(monitor.Unreadable, "a read of the journal failed: "+err.Error())
	c.log.Error("cannot read the journal", "error", err)
}

func (c *scrubber) show() {
	detail := ""
	if len(c.damaged) > 0 {
		detail = c.damaged[slices.Min(slices.Collect(maps.Keys(c.damaged)))].Error()
	}
	if more := len(c.damaged) - 1; more > 0 {
		detail += fmt.Sprintf("; the log names %d more", more)
	}
	c.health.warnings.set(monitor.Damaged, detail)
}
