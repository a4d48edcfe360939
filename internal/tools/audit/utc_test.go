package audit

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/core"
	steady "example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// tick is one second of a journal with one client, whose corrections are all 2 µs.
type tick struct {
	offset, margin int64 // the daemon's reading; a margin below 0 is no note at all
	low, high      int64 // the client's bound
	leads          bool
	change         feed.Change
	stamped        int64 // if not 0, there is an event, stamped so long ago
}

var calm = tick{offset: 5000, margin: 10_000, low: -8000, high: 22_000}

// calmBound is 20 µs of the client's, 15 of the daemon's, half a second's drift, and rounding.
const calmBound = 20_000 + 15_000 + 7500 + steady.MaxDrift

func auditTicks(t *testing.T, count int, edit func(second int, k *tick)) *Report {
	dir := journal.Dir(t.TempDir())
	j, _, err := journal.Open(dir, journal.Config{SegmentSize: 1 << 20})
	must(t, err)
	for i := range count {
		now, k := start+int64(i)*1e9, calm
		group := ledger.Group{Serial: uint64(i + 1), Time: now, Session: mold.NewSession(start, mold.Session{}), First: max(j.Ledger.Next, 1)}
		if i == 0 {
			group.Notes, k.leads, k.change = ledger.AppendVersion(nil), true, feed.Joined
		}
		if edit(i, &k); k.leads {
			group.Notes = ledger.AppendLeadership(group.Notes)
		}
		if group.Notes = ledger.AppendEpoch(group.Notes, 0.5); k.leads {
			group.Notes = ledger.AppendClock(group.Notes, 0, core.Clock{Window: []int64{0}}, 0, ledger.StampsNone)
		}
		group.Notes = ledger.AppendClock(group.Notes, 1, core.Clock{Window: []int64{2000}}, 50, ledger.StampsHardware)
		group.Notes = ledger.AppendBound(group.Notes, 1, steady.Bound{Anchor: now, Low: k.low, High: k.high})
		if k.margin >= 0 {
			group.Notes = ledger.AppendUTC(group.Notes, steady.UTC{Time: now, Offset: k.offset, Error: k.margin})
		}
		if k.change != 0 {
			group.Blocks = feed.AppendMembership(group.Blocks, feed.Membership{Change: k.change, Client: 1})
			group.Count++
		}
		if k.stamped != 0 {
			group.Blocks = feed.AppendEvent(group.Blocks, &feed.Event{
				Flags: feed.First | feed.Last, Client: 1, Number: uint64(i + 1), Rank: j.Ledger.Rank, Timestamp: now - k.stamped, Corrected: now - k.stamped + 2000,
			})
			group.Count++
		}
		must(t, j.Append(&group))
	}
	must(t, j.Close())
	report, err := Check(t.Context(), dir, nil)
	must(t, err)
	return report
}

func TestPeriodsAgainstUTC(t *testing.T) {
	period := func(from, to, bound int64, events uint64) []UTCPeriod {
		return []UTCPeriod{{start + from*1e9, start + to*1e9, bound, events}}
	}
	for name, c := range map[string]struct {
		from, to int // the seconds to edit
		edit     func(*tick)
		want     []UTCPeriod
		within   int64
	}{
		"calm":                       {0, 0, func(k *tick) { k.stamped = 1000 }, nil, 20},
		"a wide client":              {5, 6, func(k *tick) { k.high, k.stamped = 102_000, 1000 }, period(5, 7, calmBound+80_000, 2), 18},
		"a client without a bound":   {5, 6, func(k *tick) { k.low, k.high = 0, 0 }, period(5, 7, 0, 0), 18},
		"a sequencer that is ahead":  {5, 5, func(k *tick) { k.offset = -90_000 }, period(4, 6, 10_000+100_000+7515, 0), 18},
		"a daemon that fails":        {5, 7, func(k *tick) { k.margin = 0 }, period(5, 8, 0, 0), 17},
		"readings that stop":         {5, 14, func(k *tick) { k.margin = -1 }, period(4, 15, 0, 0), 9},
		"no daemon":                  {0, 20, func(k *tick) { k.margin = -1 }, period(0, 20, 0, 0), 0},
		"a leader without a reading": {5, 5, func(k *tick) { k.leads, k.margin = true, -1 }, period(5, 6, 0, 0), 18},
		"a client that has left":     {5, 20, func(k *tick) { k.change, k.high = feed.Excluded, 1e6 }, nil, 5},
		"its event":                  {5, 5, func(k *tick) { k.change, k.high, k.stamped = feed.Excluded, 102_000, 1000 }, period(5, 5, calmBound+80_000, 1), 5},
		"an old event":               {5, 5, func(k *tick) { k.stamped = 4e9 }, period(5, 6, 0, 1), 19},
	} {
		report := auditTicks(t, 21, func(second int, k *tick) {
			if c.from <= second && second <= c.to {
				c.edit(k)
			}
		})
		got := report.UTC.Clocks[1]
		if !slices.Equal(got.Periods, c.want) || got.Within != c.within*1e9 {
			t.Errorf("%s: within for %d ns, and the periods are %v; want %d s and %v", name, got.Within, got.Periods, c.within, c.want)
		}
		if name == "a client that has left" && got.Worst != calmBound {
			t.Errorf("the worst bound is %d, want %d", got.Worst, calmBound)
		}
		var page strings.Builder
		must(t, report.WriteHTML(&page))
		want := report.UTC.Summary()[:20]
		if len(c.want) > 0 && name != "no daemon" {
			want = c.want[0].String()
		}
		if !strings.Contains(report.String(), want) || !strings.Contains(page.String(), want) {
			t.Errorf("%s: the text or the page lacks %q", name, want)
		}
	}
}

func TestALongJournalKeepsItsPeakAndCountsItsPeriods(t *testing.T) {
	got := auditTicks(t, 3*maxPeriods+1, func(second int, k *tick) {
		if second%2 == 1 {
			k.high += 80_000
		}
		if second == 2777 {
			k.high += 1e6
		}
	}).UTC.Clocks[1]
	peaks := slices.DeleteFunc(slices.Clone(got.Bounds), func(p UTCPeriod) bool { return p.Bound < 1e6 })
	if at := int64(start + 2777e9); len(got.Bounds) > maxSamples || len(peaks) != 1 || peaks[0].From > at || peaks[0].To <= at {
		t.Errorf("%d bounds, with the peaks %v", len(got.Bounds), peaks)
	}
	if got.PeriodCount != 1500 || len(got.Periods) != maxPeriods || got.Wider != 1500e9 {
		t.Errorf("%d periods of %d are listed, and last %d ns", len(got.Periods), got.PeriodCount, got.Wider)
	}
}

func TestQuartilesHoldTheCentre(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 640 {
		k, c := ledger.Clock{Size: uint8(1 + i%ledger.MaxWindow), Bound: steady.Bound{High: 1}}, utcClient{}
		for j := range k.Size {
			k.Corrections[j] = random.Int64N(1<<random.IntN(20)) - 100
		}
		c.setClock(&k)
		if centre := medianOfMeans(k.Corrections[:k.Size]); centre < c.leastCentre || centre > c.mostCentre {
			t.Fatalf("%d is not from %d to %d, in %v", centre, c.leastCentre, c.mostCentre, k.Corrections[:k.Size])
		}
	}
}
