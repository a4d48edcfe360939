package sim

import (
	"fmt"
	"io"
	"slices"
)

// Bounds says how the hard bounds on the events' true times held.
type Bounds struct {
	// Unknown counts the events that had no bound, and Outside those whose true time was not in it.
	Unknown int `json:"unknown"`
	Outside int `json:"outside"`
	// Certain counts the pairs of a moment whose bounds do not overlap, and Wrong those of them
	// that truly happened the other way round.
	Pairs   int `json:"pairs"`
	Certain int `json:"certain_pairs"`
	Wrong   int `json:"wrong_certain_pairs"`
	// Width is the median of a bound's width over its client's fastest round trip.
	Width float64 `json:"median_width_in_round_trips"`

	widths []float64
}

// add scores one moment's events, which are in their true order.
func (b *Bounds) add(m *moment, events []event, corrected []int64) {
	type interval struct{ earliest, latest int64 }
	var known []interval
	for i, e := range events {
		earliest, latest, ok := m.epochs[m.epochAt(e.truth)].bounds[e.client].At(corrected[i])
		if !ok {
			b.Unknown++
			continue
		}
		if e.truth < earliest || e.truth > latest {
			b.Outside++
		}
		b.widths = append(b.widths, float64(latest-earliest)/float64(max(m.hosts[e.client].fastestTrip, 1)))
		known = append(known, interval{earliest, latest})
	}
	for window := range slices.Chunk(known, pairWindow) {
		for i, first := range window {
			for _, second := range window[i+1:] {
				b.Pairs++
				if second.latest < first.earliest {
					b.Certain, b.Wrong = b.Certain+1, b.Wrong+1
				} else if first.latest < second.earliest {
					b.Certain++
				}
			}
		}
	}
}

// pairWindow keeps the count of pairs linear in the events.
const pairWindow = 25

func (b *Bounds) finish() {
	if slices.Sort(b.widths); len(b.widths) > 0 {
		b.Width, b.widths = b.widths[len(b.widths)/2], nil
	}
}

func (b *Bounds) print(page io.Writer) {
	fmt.Fprintf(page, "bounds are %.2f fastest round trips wide at the median; %d events fell outside theirs, and %d had none\n", b.Width, b.Outside, b.Unknown)
	fmt.Fprintf(page, "%d of %d nearby pairs have a certain order, and %d of those are wrong\n", b.Certain, b.Pairs, b.Wrong)
}
