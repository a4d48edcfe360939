package audit

import (
	"fmt"
	"time"

	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/internal/tools/inspect"
)

// interval holds the time at which an event was truly stamped, on its sequencer's clock.
type interval struct {
	earliest, latest int64
	whyUnknown       string // empty if it is known
}

// trueTime takes the ledger as it was when the event was released.
func trueTime(l *ledger.Ledger, client uint16, timestamp int64) interval {
	c := &l.Clocks[client]
	earliest, latest, known := c.TrueTime(timestamp)
	switch {
	case known:
		return interval{earliest: earliest, latest: latest}
	case l.Version() < 2:
		return interval{whyUnknown: "the journal was in format 1, which holds no bounds"}
	case c.Bound.Known():
		return interval{whyUnknown: "it was stamped too long before or after its clock was bounded"}
	case c.Stamps == ledger.StampsReported:
		return interval{whyUnknown: "its clock was reported by a daemon, and only probes give a bound"}
	case c.Stamps == ledger.StampsNone:
		return interval{whyUnknown: "its clock was guessed from arrival times, and only probes give a bound"}
	}
	return interval{whyUnknown: "the journal holds none for its clock just then, as when probes stop or a step is suspected"}
}

func (i interval) describe(corrected int64) string {
	if i.whyUnknown != "" {
		return "unknown: " + i.whyUnknown
	}
	return fmt.Sprintf("%s  to %v later (%+d to %+d ns from corrected)", inspect.Time(i.earliest), time.Duration(i.latest-i.earliest), i.earliest-corrected, i.latest-corrected)
}

// certainty says what the bounds prove of two events, of which a is the earlier on the feed.
func certainty(a, b *target) string {
	const probable = "The order is only probable: "
	switch {
	case a.client == b.client:
		return "The order is certain: their client numbered them so."
	case a.run != b.run:
		return probable + "their bounds are against the clocks of two sequencers."
	}
	for _, s := range []*target{a, b} {
		if s.truth.whyUnknown != "" {
			return fmt.Sprintf("%s%s has no bound, because %s.", probable, name(s.event()), s.truth.whyUnknown)
		}
	}
	first, second := a, b
	if b.truth.latest < a.truth.earliest {
		first, second = b, a
	}
	gap := time.Duration(second.truth.earliest - first.truth.latest)
	proof := fmt.Sprintf("%s was stamped at least %v before %s, whatever the asymmetry of their paths.", name(first.event()), gap, name(second.event()))
	switch {
	case gap <= 0:
		overlap := time.Duration(min(a.truth.latest, b.truth.latest) - max(a.truth.earliest, b.truth.earliest))
		return fmt.Sprintf("%stheir true times overlap by %v, so an asymmetric path could hide that either came first.", probable, overlap)
	case a.batch.First == b.batch.First && a.batch.Session == b.batch.Session:
		return "Their batch claims no order, but the true one is certain: " + proof
	case first == b:
		return "The published order is certainly wrong: " + proof
	}
	return "The order is certain: " + proof
}
