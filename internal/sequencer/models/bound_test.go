package models

import (
	"strings"
	"testing"

	"example.com/tommy/core"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/ptp"
)

const (
	now    = int64(1e15)
	offset = int64(5e9)
)

func probed() ptp.Estimate {
	return ptp.Estimate{
		Client: 1, Session: 7, Usable: true, Uncertainty: 500, Stamps: "software",
		Clock: core.Clock{Anchor: now - offset, Offset: offset, Window: []int64{-100, 300, 500}},
		Bound: ptp.Bound{Anchor: now, Low: -20_000, High: 30_000},
	}
}

func TestTheJournalsBoundIsTheEstimatesOrUnknown(t *testing.T) {
	build := func(b *Builder, change func(*ptp.Estimate)) (*engine.Epoch, error) {
		e := probed()
		change(&e)
		return b.Build([]ptp.Estimate{e}, now)
	}
	login := func(peer engine.Peer, after int64) func(*Builder) (*engine.Epoch, error) {
		return func(b *Builder) (*engine.Epoch, error) {
			b.Track(peer, now)
			return b.Build(nil, now+after)
		}
	}
	estimate := func(change func(*ptp.Estimate)) func(*Builder) (*engine.Epoch, error) {
		return func(b *Builder) (*engine.Epoch, error) { return build(b, change) }
	}
	for name, c := range map[string]struct {
		next      func(*Builder) (*engine.Epoch, error)
		low, high int64
	}{
		"only the bound changes":      {estimate(func(e *ptp.Estimate) { e.Bound.High = 9 }), -20_000, 9},
		"uncertain, and so shifted":   {estimate(func(e *ptp.Estimate) { e.Uncertainty = 2e6 }), -20_000, 30_000},
		"uncertain, and has no bound": {next: estimate(func(e *ptp.Estimate) { e.Uncertainty, e.Bound = 2e6, ptp.Bound{} })},
		"stale":                       {next: estimate(func(e *ptp.Estimate) { e.Usable = false })},
		"logged out":                  {next: login(engine.Peer{Client: 1}, 0)},
		"another instance":            {next: login(engine.Peer{Client: 1, Token: 8, Instance: 2}, 0)},
		"guessed":                     {next: login(engine.Peer{Client: 1, Token: 8, Instance: 2}, warmUp)},
	} {
		t.Run(name, func(t *testing.T) {
			must := func(err error) {
				if err != nil {
					t.Fatal(err)
				}
			}
			l, restored := new(ledger.Ledger), new(ledger.Ledger)
			apply := func(epoch *engine.Epoch, err error) {
				must(err)
				must(l.ApplyChecked(&ledger.Group{Notes: append(epoch.Notes, epoch.Bounds...)}))
			}
			must(l.ApplyChecked(&ledger.Group{Notes: ledger.AppendVersion(nil)}))
			b, _, err := NewBuilder(0.75, 1e6)
			must(err)
			b.Track(engine.Peer{Client: 1, Token: 7, Instance: 1}, now)
			apply(build(b, func(*ptp.Estimate) {}))
			apply(c.next(b))
			must(restored.Restore(l.AppendCheckpoint(nil)))
			earliest, latest, known := restored.Clocks[1].TrueTime(now - offset)
			if known != (c.low < c.high) || known && (earliest-now != c.low || latest-now != c.high) {
				t.Errorf("got %d to %d, known %v", earliest-now, latest-now, known)
			}
		})
	}
}

func TestEvidenceOfAsymmetry(t *testing.T) {
	type facts struct {
		ptp.Estimate
		report engine.Report
		own    clock.UTC
		age    int64
	}
	const ahead = 37e9 // of the reference, from the sequencer's clock
	for name, c := range map[string]struct {
		change func(*facts)
		want   string
	}{
		"the daemon agrees":     {func(f *facts) { f.report.Bias -= 10_000 }, ""},
		"it disagrees":          {func(*facts) {}, "offset 10µs from the probes', where"},
		"the other way":         {func(f *facts) { f.report.Bias -= 20_000 }, "offset -10µs from the probes', where"},
		"beyond the bound":      {func(f *facts) { f.report.Bias += 30_000 }, "no asymmetry of their path explains"},
		"drift explains it":     {func(f *facts) { f.age, f.own.Time, f.Clock.Drift = 1e8, now-1e8, -(1<<40)/10_000 }, ""},
		"own daemon is vague":   {func(f *facts) { f.own.Error = 9000 }, ""},
		"own daemon is silent":  {func(f *facts) { f.own.Error = 0 }, ""},
		"the daemon is noisy":   {func(f *facts) { f.report.Corrections[0] = 9000 }, ""},
		"it has just begun":     {func(f *facts) { f.report.Count = 7 }, ""},
		"its report is stale":   {func(f *facts) { f.age, f.own.Time = reportLifetime, now-reportLifetime }, ""},
		"of another login":      {func(f *facts) { f.report.Token = 6 }, ""},
		"the probes' own":       {func(f *facts) { f.Asymmetry = "paths disagree" }, "paths disagree"},
		"configured too large":  {func(f *facts) { f.Bound.Low, f.Bound.High = -9000, -2000 }, "at least 2µs wrong"},
		"the probes have ended": {func(f *facts) { f.Usable = false }, ""},
	} {
		f := facts{Estimate: probed(), report: engine.Report{Client: 1, Token: 7}, own: clock.UTC{Time: now, Offset: ahead, Error: 1000}}
		f.report.Bias, f.report.Count = offset+ahead+10_000, 8
		c.change(&f)
		daemons := Reported{}
		daemons.Add(&f.report, now-f.age)
		if got := daemons.Asymmetry(&f.Estimate, f.own, now); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
