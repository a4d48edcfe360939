package audit

import (
	"context"
	"fmt"
	"slices"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/internal/tools/inspect"
)

// membership says who held batches up, and in which login. It never changes.
type membership struct {
	live   [wire.MaxClient + 1]bool
	logins [wire.MaxClient + 1]uint32
}

// snapshot is what was in force when a batch was released.
type snapshot struct {
	model      *model
	membership *membership
	deadline   ledger.DeadlineNote // Batches is 0 unless it released the batch
	run        int                 // counts the sequencer's starts and changes of leader, each with a clock of its own
}

// history reads a journal, and keeps the snapshot up to date.
type history struct {
	snapshot
	reader *journal.Reader
	group  *ledger.Group // the one being read
	time   int64
	notes  []ledger.DeadlineNote // the group's, from the next batch on

	onBatch      func(client.Batch) error
	onMembership func(client.Membership)
	onNotes      func(touched []uint16)
}

// walk returns a torn tail apart. progress, if not nil, gets the bytes read so far and in all.
func (h *history) walk(ctx context.Context, disk journal.Disk, progress func(done, total int64)) (torn, err error) {
	if h.reader, err = journal.NewReaderFor(disk, journal.NeedState); err != nil {
		return nil, err
	}
	defer h.reader.Close()
	total, _ := journal.Size(disk) // only for the progress bar
	h.membership = new(membership)
	var all []uint16
	for id := range uint16(wire.MaxClient + 1) {
		all, h.membership.live[id] = append(all, id), h.reader.Ledger.Clients[id].Live
	}
	h.model, h.deadline.Deadline = newModel(h.reader.Ledger, nil, all), h.reader.Ledger.Deadline

	decoder := inspect.Decoder{OnBatch: h.takeBatch, OnMembership: h.takeMembership}
	reported := int64(0)
	return inspect.Walk(ctx, h.reader, func(group *ledger.Group) error {
		if done := h.reader.Consumed(); progress != nil && done-reported > 1<<16 {
			reported = done
			progress(done, max(done, total))
		}
		h.group = group
		h.time, h.deadline.Batches = group.Time, 0 // ranks begin again in a new session
		h.notes = slices.AppendSeq(h.notes[:0], ledger.Deadlines(group.Notes))
		logins, clocks := ledger.Mentions(group.Notes)
		if len(group.Notes) > 0 {
			h.takeClocks(clocks)
		}
		err := decoder.Decode(group)
		h.takeLogins(logins)
		if inspect.Malformed(err) {
			return h.reader.Fault(err.Error())
		}
		return err
	})
}

// takeLogins follows the batches of their group: a login takes effect only once that is committed.
func (h *history) takeLogins(logins []uint16) {
	if len(logins) > 0 {
		h.membership = new(*h.membership)
		for _, id := range logins {
			h.membership.logins[id]++
		}
	}
}

func (h *history) takeClocks(clocks []uint16) {
	if h.reader.Ledger.Epoch != h.model.epoch {
		h.model = newModel(h.reader.Ledger, h.model, clocks)
	}
	if len(clocks) > 0 && clocks[0] == 0 { // the sequencer notes its own clock when it starts
		h.run, h.deadline = h.run+1, ledger.DeadlineNote{}
	}
	h.onNotes(clocks)
}

func (h *history) takeBatch(batch client.Batch) error {
	for i := range batch.Events {
		if id := batch.Events[i].Client; h.model.clocks[id] == nil {
			return h.reader.Fault(fmt.Sprintf("client %d has an event, and no clock in the model", id))
		}
	}
	for ; len(h.notes) > 0 && h.notes[0].Rank <= batch.Rank; h.notes = h.notes[1:] {
		h.deadline = h.notes[0]
	}
	if batch.Rank >= h.deadline.Rank+uint64(h.deadline.Batches) {
		h.deadline.Batches = 0
	}
	return h.onBatch(batch)
}

func (h *history) takeMembership(notice client.Membership) error {
	h.membership = new(*h.membership)
	h.membership.live[notice.Client] = notice.Change == feed.Joined.String()
	h.onMembership(notice)
	return nil
}

// binds reports whether the sequencer, at an earlier snapshot, had to place its batch before all
// that a client's event, released at a later one, could turn out to be. It had to if nothing
// changed in between, or if it was then waiting for that login's watermark.
func (then snapshot) binds(later snapshot, id uint16) bool {
	if then.run != later.run || then.membership.logins[id] != later.membership.logins[id] || then.model.clocks[id] == nil {
		return false
	}
	return then.model == later.model || then.membership.live[id] && then.deadline.Batches == 0
}

func name(event *client.Event) string { return fmt.Sprintf("%d:%d", event.Client, event.Number) }
