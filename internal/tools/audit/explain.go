package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

// target is an event to explain, and what the journal says of it.
type target struct {
	client uint16
	number uint64

	snapshot
	batch    client.Batch
	index    int   // in the batch
	order    int   // in which it was found, from 1; 0 if it was not
	left     int64 // when its batch did
	truth    interval
	rejected wire.RejectReason

	overtaker *target // of a late event, if the journal has it
}

func (s *target) event() *client.Event { return &s.batch.Events[s.index] }

func parseName(text string) (*target, error) {
	id, number, _ := strings.Cut(text, ":")
	c, clientErr := strconv.ParseUint(id, 10, 16)
	n, numberErr := strconv.ParseUint(number, 10, 64)
	if clientErr != nil || numberErr != nil || c < 1 || c > wire.MaxClient || n < 1 {
		return nil, fmt.Errorf("%q names no event; write the client's id and its number, such as 7:1204", text)
	}
	return &target{client: uint16(c), number: n}, nil
}

var errFound = errors.New("the events are found")

// Explain says in plain words why the batch of an event, named CLIENT:NUMBER, left when it did.
// Given two events, it also says why they stand as they do, and whether that order is certain.
func Explain(ctx context.Context, disk journal.Disk, names []string, progress func(done, total int64)) (string, error) {
	var wanted []*target
	for _, text := range names {
		s, err := parseName(text)
		if err != nil {
			return "", err
		}
		if len(wanted) > 0 && s.client == wanted[0].client && s.number == wanted[0].number {
			return "", errors.New("that is the same event twice; name two")
		}
		wanted = append(wanted, s)
	}
	if err := find(ctx, disk, wanted, progress); err != nil {
		return "", err
	}
	slices.SortFunc(wanted, func(a, b *target) int { return a.order - b.order })
	text := ""
	for _, s := range wanted {
		if s.event().Late {
			if err := findOvertaker(ctx, disk, s, progress); err != nil {
				return "", err
			}
		}
		text += describe(s) + describeRelease(s)
	}
	if len(wanted) == 2 {
		text += "\n" + compare(wanted[0], wanted[1]) + "\n" + certainty(wanted[0], wanted[1]) + "\n"
	}
	return text, nil
}

func find(ctx context.Context, disk journal.Disk, wanted []*target, progress func(done, total int64)) error {
	h, found := &history{onMembership: func(client.Membership) {}}, 0
	h.onNotes = func([]uint16) {
		for _, s := range wanted {
			for _, run := range h.reader.Ledger.Clients[s.client].Rejections.Runs() {
				if run.From <= s.number && s.number <= run.To {
					s.rejected = run.Reason
				}
			}
		}
	}
	h.onBatch = func(batch client.Batch) error {
		for i := range batch.Events {
			for _, s := range wanted {
				if batch.Events[i].Client == s.client && batch.Events[i].Number == s.number && s.order == 0 {
					found++
					s.snapshot, s.batch, s.index, s.order, s.left = h.snapshot, batch, i, found, h.time
					s.batch.Events = slices.Clone(batch.Events) // their payloads are not looked at
					s.truth = trueTime(h.reader.Ledger, s.client, batch.Events[i].Timestamp)
				}
			}
		}
		if found == len(wanted) {
			return errFound
		}
		return nil
	}
	if _, err := h.walk(ctx, disk, progress); err != nil && !errors.Is(err, errFound) {
		return err
	}
	var missing error
	for _, s := range wanted {
		switch done := h.reader.Ledger.Done[s.client]; {
		case s.order != 0:
		case s.rejected != 0:
			missing = errors.Join(missing, fmt.Errorf("event %d:%d was rejected (%s), so it has no place on the feed", s.client, s.number, s.rejected))
		case s.number > done:
			missing = errors.Join(missing, fmt.Errorf("event %d:%d is not in the journal, where that client's last number is %d", s.client, s.number, done))
		default:
			missing = errors.Join(missing, fmt.Errorf("event %d:%d is older than the journal's first segment; put the older segments back", s.client, s.number))
		}
	}
	return missing
}

func describe(s *target) string {
	e := s.event()
	k := s.model.clocks[e.Client]
	adjusted := k.adjust(e.Timestamp)
	text := fmt.Sprintf(`Event %s has rank %d in session %s.
  stamped     %s  on its client's clock
  correction  %+d ns, within %+d to %+d ns of that (%d corrections, %s stamps, epoch %d)
  corrected   %s  on the sequencer's clock
  arrived     %s  %v after that
  left        %s  %v after that
  true time   %s
`, name(e), s.batch.Rank, s.batch.Session, inspect.Time(e.Timestamp),
		e.Corrected-e.Timestamp, adjusted+k.low-e.Corrected, adjusted+k.high-e.Corrected, len(k.window), k.stamps, s.model.epoch,
		inspect.Time(e.Corrected), inspect.Time(e.Arrival), time.Duration(e.Arrival-e.Corrected), inspect.Time(s.left), time.Duration(s.left-e.Arrival),
		s.truth.describe(e.Corrected))
	if e.Uncertain {
		text += "  It is flagged uncertain: its client's clock was not known well enough, and the correction is only a best guess.\n"
	}
	return text
}

// compare explains two events, of which a is the earlier on the feed.
func compare(a, b *target) string {
	x, y := a.event(), b.event()
	first, second := name(x), name(y)
	switch {
	case x.Client == y.Client:
		return fmt.Sprintf("Both are client %d's, and one client's events always keep the order in which it sent them.", x.Client)
	case a.run != b.run:
		return fmt.Sprintf("The sequencer restarted, or another replica took over, after %s was released and before %s was.\n"+
			"Their times may be on different clocks, and no one model compared them.", first, second)
	}
	m := a.model
	if !a.binds(b.snapshot, y.Client) {
		m = b.model
	}
	arrived, gap := first, time.Duration(y.Arrival-x.Arrival)
	if gap < 0 {
		arrived = second
	}
	text := fmt.Sprintf("%s arrived first, by %v, but arrival does not decide.\n", arrived, gap.Abs())
	text += fmt.Sprintf("The probability that %s happened first is %.4f, and that %s did, %.4f. One beats the other above %v.\n",
		first, m.probability(x, y), second, m.probability(y, x), m.threshold)
	switch {
	case a.batch.First == b.batch.First && a.batch.Session == b.batch.Session:
		return text + shared(a, b)
	case m.beats(x, y):
		return text + fmt.Sprintf("So %s is ranked before %s.", first, second)
	case y.Late && a.cause(&a.batch) == byDeadline:
		return text + fmt.Sprintf("%s is behind all the same, because it is flagged late: the deadline had released %s without waiting for it.", second, first)
	case y.Late:
		return text + fmt.Sprintf("%s is behind all the same, because it is flagged late: its client was not live, and %s had been released without waiting for it.", second, first)
	case x.Late:
		return text + fmt.Sprintf("%s is ahead all the same, because it is flagged late: its place had gone, so it was released at once.", first)
	case a.batch.Forced:
		return text + fmt.Sprintf("%s is ahead all the same, because its batch reached the limit on size or span, and was cut by corrected time.", first)
	case !a.binds(b.snapshot, y.Client):
		return text + fmt.Sprintf("%s was released under an earlier model, while the sequencer was not waiting for client %d.", first, y.Client)
	}
	return text + "The model does NOT justify this order. Run 'tommy audit' on the journal."
}

func shared(a, b *target) string {
	events, m := a.batch.Events, a.model
	const listed = "\nWithin a batch, events are listed by corrected time, which claims no order."
	if !m.beats(a.event(), b.event()) && !m.beats(b.event(), a.event()) {
		return "Neither beats the other. That is a tie, so they share a batch." + listed
	}
	if a.batch.Forced {
		return "They share a batch that a limit on size or span cut out of a long chain of close events." + listed
	}
	winner, loser := a.index, b.index
	if m.beats(b.event(), a.event()) {
		winner, loser = loser, winner
	}
	// From the winner, each step is to an event that the one before fails to beat.
	cameFrom := m.chain(events, winner, true)
	if cameFrom[loser] < 0 {
		return "They share a batch that the model does NOT justify. Run 'tommy audit' on the journal."
	}
	text := "They share a batch because they are in a cycle:\n" + step(m, &events[winner], &events[loser])
	for at := loser; at != winner; at = cameFrom[at] {
		text += step(m, &events[at], &events[cameFrom[at]])
	}
	return text + "No ranking could honour all of these." + listed
}

func step(m *model, a, b *client.Event) string {
	switch {
	case a.Client == b.Client:
		return fmt.Sprintf("  %s beats %s, which its client sent later\n", name(a), name(b))
	case m.beats(a, b):
		return fmt.Sprintf("  %s beats %s, with probability %.4f\n", name(a), name(b), m.probability(a, b))
	}
	return fmt.Sprintf("  %s ties with %s\n", name(a), name(b))
}
