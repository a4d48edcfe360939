package engine

import (
	"encoding/binary"

	"example.com/tommy/core"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

// release moves the final batches from the core to the output. It reports whether it stopped
// for want of room, with more perhaps to come.
func (e *Engine) release(now int64) (more bool) {
	if e.core.Pending() == 0 {
		return false
	}
	if e.awaited == 0 {
		e.core.Heartbeat(Reference, now)
	}
	for e.hasRoom() {
		ranked := e.core.Release(e.ranked)
		if len(ranked) == 0 {
			return false
		}
		e.emit(ranked, now)
	}
	return true
}

func (e *Engine) emit(ranked []core.Ranked, now int64) {
	var event feed.Event
	blocks, batchStart := e.group.Blocks, 0
	for i := range ranked {
		next := &ranked[i]
		c := e.clients[next.Client]
		if c.released < c.rejected {
			e.noteRejections(c)
		}
		c.released++
		record := c.queue.Front()
		size := int(binary.LittleEndian.Uint16(record[8:]))

		event.Flags = feed.Flags(record[10]) | flagsOf(next)
		event.Client, event.Number, event.Rank = c.id, c.released, e.rank
		event.Confidence = uint16(next.Confidence*feed.ConfidenceScale + 0.5)
		event.Timestamp, event.Corrected = next.Timestamp, next.Corrected
		event.Arrival = int64(binary.LittleEndian.Uint64(record))
		event.Payload = record[queuedHeader : queuedHeader+size]
		if i == batchStart {
			event.Flags |= feed.First
		}
		blocks = feed.AppendEvent(blocks, &event)
		c.queue.Pop(queuedHeader + size)
		c.charged -= wire.EventCharge + size

		e.totals.Hold.Add(now - event.Arrival)
		if next.Late {
			c.counts.Late++
			e.totals.Late++
		}
		if next.Last {
			e.totals.countBatch(i+1-batchStart, event.Confidence, next.Forced)
			e.rank, batchStart = e.rank+1, i+1
		}
	}
	e.group.Blocks = blocks
	e.group.Count += len(ranked)
	e.totals.Released += uint64(len(ranked))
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

// noteRejections outputs the rejections whose turn has come. Each waits for the client's
// earlier events, so that what is committed of a client is always a prefix of its numbers.
func (e *Engine) noteRejections(c *client) {
	for _, run := range c.rejections.Runs() {
		if run.From <= c.released+1 && c.released < run.To {
			run.From, c.released = c.released+1, run.To
			e.group.Notes = ledger.AppendReject(e.group.Notes, c.id, run)
		}
	}
}
