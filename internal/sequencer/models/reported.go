package models

import (
	"slices"
	"time"

	"example.com/tommy/core"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/ptp"
)

// reportLifetime is how long a reported window stays usable without being reported again.
const reportLifetime = int64(2 * time.Second)

// Reported makes estimates the Tommy paper's way: a client's window is its own daemon's
// corrections. They lead to the daemon's reference, so this host must follow that too.
type Reported map[uint16]reported

type reported struct {
	estimate ptp.Estimate
	at       int64
}

// Track carries a client's window over to a new token, or forgets it.
func (r Reported) Track(client uint16, token uint64, keep bool) {
	known, ok := r[client]
	if !ok || !keep {
		delete(r, client)
		return
	}
	known.estimate.Session = token
	r[client] = known
}

// Add takes a report, and says whether it is the first usable one of its session.
func (r Reported) Add(report *engine.Report, now int64) (first bool) {
	if report.Count == 0 {
		return false
	}
	window := slices.Sorted(slices.Values(report.Corrections[:report.Count]))
	centre := window[len(window)/2]
	distances := make([]int64, len(window))
	for i := range window {
		window[i] -= centre
		distances[i] = max(window[i], -window[i])
	}
	slices.Sort(distances)
	first = r[report.Client].estimate.Session != report.Token
	r[report.Client] = reported{at: now, estimate: ptp.Estimate{
		Client: report.Client, Session: report.Token, Stamps: ledger.StampsReported.String(),
		Clock:       core.Clock{Offset: report.Bias + centre, Window: window},
		Uncertainty: distances[(len(distances)*95+99)/100-1],
	}}
	return first
}

// Estimates appends each client's estimate. steadyAhead is the sequencer's steady clock minus
// its system clock, which differ once the latter has been stepped.
func (r Reported) Estimates(dst []ptp.Estimate, now, steadyAhead int64) []ptp.Estimate {
	for _, client := range r {
		estimate := client.estimate
		estimate.Usable = now-client.at < reportLifetime
		estimate.Clock.Offset += steadyAhead
		dst = append(dst, estimate)
	}
	return dst
}
