package audit

import (
	"strings"
	"testing"

	"example.com/tommy/core"
	steady "example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/internal/tools/inspect"
)

func TestExplainSaysWhetherAnOrderIsCertain(t *testing.T) {
	dir := journal.Dir(t.TempDir())
	j, _, err := journal.Open(dir, journal.Config{SegmentSize: 8 << 10})
	must(t, err)
	var numbers [5]uint64
	type stamped struct {
		client uint16
		at     int64
		flags  feed.Flags
	}
	write := func(notes []byte, events ...stamped) {
		group := ledger.Group{Serial: j.Ledger.Groups + 1, Session: mold.NewSession(start, mold.Session{}), First: max(j.Ledger.Next, 1), Notes: notes, Count: len(events)}
		rank := j.Ledger.Rank
		for _, e := range events {
			numbers[e.client]++
			group.Blocks = feed.AppendEvent(group.Blocks, &feed.Event{
				Flags: e.flags, Client: e.client, Number: numbers[e.client], Rank: rank, Timestamp: start + e.at - 1e6*int64(e.client), Corrected: start + e.at,
			})
			rank += count(e.flags&feed.Last != 0)
		}
		must(t, j.Append(&group))
	}
	model := func(notes []byte, bounded ...uint16) []byte {
		notes = ledger.AppendEpoch(notes, 0.5)
		for id, stamps := range []ledger.Stamps{1: ledger.StampsSoftware, ledger.StampsSoftware, ledger.StampsReported, ledger.StampsNone} {
			if id > 0 || ledger.StartsLeadership(notes) {
				notes = ledger.AppendClock(notes, uint16(id), core.Clock{Offset: 1e6 * int64(id), Window: []int64{0}}, 0, stamps)
			}
		}
		for _, id := range bounded {
			notes = ledger.AppendBound(notes, id, steady.Bound{Anchor: start, Low: -400, High: 600})
		}
		return notes
	}
	const alone = feed.First | feed.Last
	write(model(nil), stamped{1, -9000, alone}, stamped{2, -5000, alone})
	write(model(ledger.AppendVersion(nil), 1, 2),
		stamped{1, 0, alone}, stamped{2, 1000, alone}, stamped{2, 1001, alone}, stamped{3, 5000, alone}, stamped{4, 6000, alone},
		stamped{2, 9000, alone}, stamped{1, 7000, alone | feed.Late}, stamped{1, 20_000, feed.First}, stamped{2, 22_000, feed.Last},
		stamped{2, 61e9, alone})
	write(model(nil, 1), stamped{2, 30_000, alone})
	write(model(ledger.AppendLeadership(nil), 1, 2), stamped{2, 40_000, alone})
	must(t, j.Close())

	for events, want := range map[string]string{
		"1:1 2:1": "only probable: 1:1 has no bound, because the journal was in format 1",
		"1:1 1:2": "certain: their client numbered them so",
		"1:2":     "to 1µs later (-400 to +600 ns from corrected)",
		"1:2 2:2": "only probable: their true times overlap by 0s",
		"2:3 1:2": "The order is certain: 1:2 was stamped at least 1ns before 2:3",
		"1:2 3:1": "only probable: 3:1 has no bound, because its clock was reported",
		"1:2 4:1": "only probable: 4:1 has no bound, because its clock was guessed",
		"1:3 2:4": "The published order is certainly wrong: 1:3 was stamped at least 1µs before 2:4",
		"1:4 2:5": "Their batch claims no order, but the true one is certain: 1:4 was",
		"1:2 2:6": "only probable: 2:6 has no bound, because it was stamped too long",
		"1:2 2:7": "only probable: 2:7 has no bound, because the journal holds none",
		"1:2 2:8": "only probable: their bounds are against the clocks of two sequencers",
	} {
		if got, err := Explain(t.Context(), dir, strings.Fields(events), nil); err != nil || !strings.Contains(got, want) {
			t.Errorf("%s: %v\n%s\nwant %s", events, err, got, want)
		}
	}
	for format, want := range map[string]string{"text": "software stamps  bound -400 to +600 ns\n", "jsonl": `"high":600,"low":-400`} {
		var dump strings.Builder
		_, err := inspect.Dump(t.Context(), dir, &dump, inspect.DumpOptions{Format: format, Notes: true})
		if err != nil || strings.Count(dump.String(), want) != 5 {
			t.Errorf("want five bounds in the dump: %v\n%s", err, &dump)
		}
	}
}
