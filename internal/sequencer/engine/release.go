package engine

import (
	"math"

	"example.com/tommy/core"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/store/ledger"
)

// releaser joins the core's final batches with their payloads, and writes them to the output.
type releaser struct {
	*common
	floor  *floor
	noted  int64  // the deadline that the notes leave in force
	rank   uint64 // of the next batch
	ranked []core.Ranked
}

// release lets the watermarks go first, so that the notes can say which batches needed the deadline.
func (r *releaser) release(now int64) {
	note := ledger.DeadlineNote{Rank: r.rank, Deadline: r.floor.deadline()}
	for r.output.hasRoom() {
		ranked := r.core.Release(r.ranked)
		if len(ranked) == 0 {
			break
		}
		if note.Deadline != r.noted {
			r.output.Notes, r.noted = note.Append(r.output.Notes), note.Deadline
		}
		r.emit(ranked, now)
	}
	if r.draining && r.version >= 2 && r.rank > note.Rank {
		note.Batches, note.Floor = uint32(r.rank-note.Rank), ledger.Draining
		r.output.Notes = note.Append(r.output.Notes)
	}
	if r.core.Pending() == 0 {
		r.floor.due = math.MaxInt64
		return
	}
	level, due := r.floor.level(now)
	note.Rank, note.Floor = r.rank, level
	for due && r.output.hasRoom() {
		var ranked []core.Ranked
		ranked, r.floor.due = r.core.ReleaseBy(r.ranked, level)
		r.emit(ranked, now)
		// Less than the largest batch was left of the room, so there may be more.
		if due = len(ranked) > cap(ranked)-r.config.MaxBatch; due {
			r.floor.due = level
		}
	}
	if note.Batches = uint32(r.rank - note.Rank); note.Batches > 0 {
		r.output.Notes, r.noted = note.Append(r.output.Notes), note.Deadline
		r.totals.ByDeadline += uint64(note.Batches)
	}
}

func (r *releaser) emit(ranked []core.Ranked, now int64) {
	var event feed.Event
	blocks, totals, batchStart := r.output.Blocks, &r.totals, 0
	for i := range ranked {
		next := &ranked[i]
		c := r.clients.byID[next.Client]
		r.noteRejections(c)
		c.stream.pop(&event)
		event.Flags |= flagsOf(next)
		event.Client, event.Rank, event.Timestamp, event.Corrected = c.id, r.rank, next.Timestamp, next.Corrected
		event.Confidence = uint16(next.Confidence*feed.ConfidenceScale + 0.5)
		if i == batchStart {
			event.Flags |= feed.First
		}
		blocks = feed.AppendEvent(blocks, &event)

		c.counts.Released++
		totals.Hold.Add(now - event.Arrival)
		if next.Late {
			c.counts.Late++
			totals.Late++
		}
		if next.Last {
			totals.countBatch(i+1-batchStart, event.Confidence, next.Forced)
			r.rank, batchStart = r.rank+1, i+1
		}
	}
	r.output.Blocks = blocks
	r.output.Count += len(ranked)
	totals.Released += uint64(len(ranked))
}

func flagsOf(event *core.Ranked) (flags feed.Flags) {
	if event.Last {
		flags |= feed.Last
	}
	if event.Forced {
		flags |= feed.Forced
	}
	if event.Late {
		flags |= feed.Late
	}
	return flags
}

func (r *releaser) noteRejections(c *client) {
	if c.stream.released < c.stream.rejected {
		r.output.Notes = c.stream.popRejections(c.id, r.output.Notes)
	}
}
