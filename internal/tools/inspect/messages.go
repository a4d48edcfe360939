// Package inspect reads a journal for people: it prints it, and checks it.
package inspect

import (
	"context"
	"errors"
	"io"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// Walk calls visit with each group of a journal. If the journal ends in an unfinished write,
// as it may after a crash or while it is in use, it returns that as torn, and no error.
func Walk(ctx context.Context, reader *journal.Reader, visit func(*ledger.Group) error) (torn, err error) {
	for ctx.Err() == nil {
		group, err := reader.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil, nil
		case reader.Torn(err):
			return err, nil
		case err != nil:
			return nil, err
		}
		if err := visit(group); err != nil {
			return nil, err
		}
	}
	return nil, ctx.Err()
}

// Decoder turns groups into what a subscriber would have seen.
type Decoder struct {
	// OnBatch's events are valid only during the call.
	OnBatch      func(client.Batch) error
	OnMembership func(client.Membership) error

	events []client.Event
}

var errBatchFlags = errors.New("its messages do not form whole batches")

// Malformed reports whether an error of Decode is the group's own, and not a callback's.
func Malformed(err error) bool { return errors.Is(err, errBatchFlags) }

// Decode takes a group that a journal.Reader has checked.
func (d *Decoder) Decode(group *ledger.Group) error {
	var event feed.Event
	d.events = d.events[:0]
	session, blocks := group.Session.String(), group.Blocks
	for number := group.First; number < group.Next(); number++ {
		var message []byte
		message, blocks, _ = mold.NextBlock(blocks)
		var err error
		if feed.ParseEvent(message, &event) == nil {
			err = d.event(&event, session, number)
		} else if notice, _ := feed.ParseMembership(message); len(d.events) > 0 {
			err = errBatchFlags
		} else if d.OnMembership != nil {
			err = d.OnMembership(client.Membership{
				Client: notice.Client, Change: notice.Change.String(), Reason: notice.Reason.String(),
				Time: notice.Time, Session: session, Message: number,
			})
		}
		if err != nil {
			return err
		}
	}
	if len(d.events) > 0 {
		return errBatchFlags
	}
	return nil
}

func (d *Decoder) event(e *feed.Event, session string, number uint64) error {
	if (e.Flags&feed.First != 0) != (len(d.events) == 0) {
		return errBatchFlags
	}
	d.events = append(d.events, client.Event{
		Client: e.Client, Late: e.Flags&feed.Late != 0, Uncertain: e.Flags&feed.Uncertain != 0, Number: e.Number,
		Timestamp: e.Timestamp, Corrected: e.Corrected, Arrival: e.Arrival, Payload: e.Payload,
	})
	if e.Flags&feed.Last == 0 {
		return nil
	}
	events := d.events
	d.events = d.events[:0]
	return d.OnBatch(client.Batch{
		Rank: e.Rank, Confidence: float64(e.Confidence) / feed.ConfidenceScale, Forced: e.Flags&feed.Forced != 0,
		Events: events, Session: session, First: number + 1 - uint64(len(events)), Next: number + 1,
	})
}
