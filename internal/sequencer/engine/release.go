package engine

import (
	"example.com/tommy/core"
	"example.com/tommy/internal/protocol/feed"
)

// releaser joins the core's final batches with their payloads, and writes them to the output.
type releaser struct {
	*common
	rank   uint64 // of the next batch
	ranked []core.Ranked
}

func (r *releaser) release(now int64) {
	for r.output.hasRoom() {
		ranked := r.core.Release(r.ranked)
		if len(ranked) == 0 {
			return
		}
		r.emit(ranked, now)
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
