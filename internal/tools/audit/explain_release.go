package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

// findOvertaker reads the journal again, for the first batch that should have waited for a late event.
func findOvertaker(ctx context.Context, disk journal.Disk, late *target, progress func(done, total int64)) error {
	h, event := &history{onMembership: func(client.Membership) {}, onNotes: func([]uint16) {}}, late.event()
	overtook := func(other client.Event) bool {
		switch {
		case other.Late || other.Client == event.Client:
			return false
		case h.model.epoch == late.model.epoch:
			return !h.model.beats(&other, event)
		}
		return other.Corrected >= event.Corrected // no one model has both
	}
	h.onBatch = func(batch client.Batch) error {
		if batch.Session == late.batch.Session && batch.First == late.batch.First {
			return errFound
		}
		index := slices.IndexFunc(batch.Events, overtook)
		// An earlier run's clock may have been ahead, so this run's batches are the better answer.
		if index < 0 || late.overtaker != nil && late.overtaker.run == h.run {
			return nil
		}
		batch.Events = slices.Clone(batch.Events)
		late.overtaker = &target{snapshot: h.snapshot, batch: batch, index: index, left: h.time}
		if h.run == late.run {
			return errFound
		}
		return nil
	}
	if _, err := h.walk(ctx, disk, progress); !errors.Is(err, errFound) {
		return err
	}
	return nil
}

func (s *target) whyItLeft() string {
	deadline := time.Duration(s.deadline.Deadline)
	inForce := fmt.Sprintf("The deadline was %v.", deadline)
	if deadline == 0 {
		inForce = "No deadline was in force."
	}
	switch s.cause(&s.batch) {
	case byDeadline:
		return fmt.Sprintf("left by the deadline of %v, which stood for the watermarks below %s.", deadline, inspect.Time(s.deadline.Floor))
	case asLate:
		return "left at once, because it is late. " + inForce
	case atShutdown:
		return "left without waiting, because the sequencer was shutting down."
	default:
		return "left by the watermarks of all live clients. " + inForce
	}
}

func describeRelease(s *target) string {
	text, e, first := "  Its batch "+s.whyItLeft()+"\n", s.event(), s.overtaker
	if !e.Late {
		return text
	}
	if first == nil {
		return text + "  Nothing in this journal clearly overtook it. A close call under an earlier model or sequencer, or an older segment, may have.\n"
	}
	text += fmt.Sprintf("  It was first overtaken by %s, at rank %d in session %s.\n  That batch %s\n", name(first.event()), first.batch.Rank, first.batch.Session, first.whyItLeft())
	missed := time.Duration(e.Arrival - first.left)
	switch {
	case first.run != s.run:
		return text + "  The sequencer restarted, or another replica took over, in between. Their clocks may differ, so it cannot be told by how much it missed.\n"
	case missed > 0:
		text += fmt.Sprintf("  It arrived %v after that batch left.\n", missed)
	default:
		text += fmt.Sprintf("  It arrived %v before that batch left, but was still queued, or behind a gap in its client's numbers.\n", -missed)
	}
	switch why := first.cause(&first.batch); {
	case why == byWatermarks:
		text += fmt.Sprintf("  No deadline would have helped: batches were not waiting for client %d.\n", e.Client)
	case why == byDeadline && missed > 0:
		last := first.batch.Events[len(first.batch.Events)-1]
		text += fmt.Sprintf("  It would have needed a deadline of about %v.\n", time.Duration(e.Arrival-last.Corrected))
	}
	return text
}
