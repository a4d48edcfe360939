package sim

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/tools/paper"
)

// Deadline is the server's setting, to be tried on a stream. The zero Deadline asks for no stream,
// unlike "off". JSON has it as the flag does.
type Deadline struct {
	config.Deadline
	given bool
}

// Fixed returns a deadline that is not tuned.
func Fixed(d time.Duration) Deadline { return Deadline{config.Deadline{Fixed: d}, true} }

// Auto returns the deadline that is tuned.
func Auto() Deadline { return Deadline{config.Deadline{Auto: true}, true} }

// Set implements pflag.Value.
func (d *Deadline) Set(text string) error {
	d.given = true
	return d.Deadline.Set(text)
}

// String is empty for the zero Deadline.
func (d Deadline) String() string {
	if !d.given {
		return ""
	}
	return d.Deadline.String()
}

// MarshalText implements encoding.TextMarshaler.
func (d Deadline) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Deadline) UnmarshalText(text []byte) error { return d.Set(string(text)) }

// Outcome is what a deadline did to a stream, from its first event to its last.
type Outcome struct {
	Events int     `json:"events"`
	RAS    float64 `json:"ras"`
	// An event's hold is the time from its arrival to its release.
	MeanHold time.Duration `json:"mean_hold_ns"`
	P99Hold  time.Duration `json:"p99_hold_ns"`
	// MeanDeadline is over the events, and LastDeadline is in force at the end.
	MeanDeadline time.Duration `json:"mean_deadline_ns"`
	LastDeadline time.Duration `json:"last_deadline_ns"`
	LateShare    float64       `json:"late_share"`
	// LateShares has each client's own, from client 1 on.
	LateShares []float64 `json:"late_shares"`
	// Clients are numbered from 1. WorstClient is 0 if none was late.
	WorstClient    int     `json:"worst_client"`
	WorstLateShare float64 `json:"worst_late_share"`
	OverBudget     int     `json:"clients_over_budget"`
	// Unserved are those that the tuner has given up on at the end.
	Unserved []int `json:"unserved_clients"`
	// BestFixed is the least fixed deadline that keeps every client within the budget, and
	// HoldRatio is MeanHold over its own. Only a tuned deadline has them.
	BestFixed *Outcome `json:"best_fixed,omitempty"`
	HoldRatio float64  `json:"hold_ratio,omitempty"`
}

func (r *replay) outcome(window int) *Outcome {
	events := float64(len(r.ranks))
	o := &Outcome{
		Events: len(r.ranks), RAS: paper.RAS(r.ranks, window), Unserved: []int{},
		MeanDeadline: time.Duration(r.deadlines / events), LastDeadline: time.Duration(r.tuner.Deadline()),
	}
	held, late := 0.0, 0
	for _, hold := range r.holds {
		held += float64(hold)
	}
	slices.Sort(r.holds)
	o.MeanHold, o.P99Hold = time.Duration(held/events), time.Duration(r.holds[len(r.holds)*99/100])
	for client := range r.late {
		share := r.lateShare(client)
		late, o.LateShares = late+r.late[client], append(o.LateShares, share)
		if share > o.WorstLateShare {
			o.WorstClient, o.WorstLateShare = int(clientID(client)), share
		}
		if share > r.policy.Budget {
			o.OverBudget++
		}
		if r.tuner.Unserved(client) {
			o.Unserved = append(o.Unserved, int(clientID(client)))
		}
	}
	o.LateShare = float64(late) / events
	return o
}

func (s *stream) try(ctx context.Context, load Load, d Deadline, giveUp bool) (*replay, error) {
	r, err := s.newReplay(load, d)
	if err != nil {
		return nil, err
	}
	return r, r.play(ctx, giveUp)
}

func (s *stream) measure(ctx context.Context, load Load) (*Outcome, error) {
	r, err := s.try(ctx, load, load.Deadline, false)
	if err != nil {
		return nil, err
	}
	o := r.outcome(load.Group)
	if load.Deadline.Auto && !load.SkipSearch {
		if o.BestFixed, err = s.bestFixed(ctx, load); o.BestFixed != nil && o.BestFixed.MeanHold > 0 {
			o.HoldRatio = float64(o.MeanHold) / float64(o.BestFixed.MeanHold)
		}
	}
	return o, err
}

// bestFixed bisects all that the server allows, to half a percent: a longer deadline holds events
// longer, and makes fewer of them late. It returns nil if none is within the budget.
func (s *stream) bestFixed(ctx context.Context, load Load) (*Outcome, error) {
	var best *replay
	for low, high := float64(time.Microsecond), float64(time.Second); high > 1.005*low; {
		middle := math.Sqrt(low * high)
		r, err := s.try(ctx, load, Fixed(time.Duration(middle)), true)
		switch {
		case err != nil:
			return nil, err
		case r.overBudget:
			low = middle
		default:
			high, best = middle, r
		}
	}
	if best == nil {
		return nil, nil
	}
	return best.outcome(load.Group), nil
}

func (o *Outcome) print(table io.Writer, c Config) {
	fmt.Fprintf(table, "\nA steady stream of %d events over %v; each client may have %.4g%% late\n\n", o.Events, c.Duration, 100*c.LateBudget)
	fmt.Fprint(table, "DEADLINE\tMEAN\tAT THE END\tRAS\tMEAN HOLD\tP99 HOLD\tLATE\tWORST CLIENT\n")
	row := func(name string, o *Outcome) {
		us := func(d time.Duration) string { return fmt.Sprintf("%.1fµs", float64(d)/1e3) }
		fmt.Fprintf(table, "%s\t%s\t%s\t%.4f\t%s\t%s\t%.3f%%\t%.3f%%\n", name, us(o.MeanDeadline), us(o.LastDeadline),
			o.RAS, us(o.MeanHold), us(o.P99Hold), 100*o.LateShare, 100*o.WorstLateShare)
	}
	row(c.Deadline.String(), o)
	if o.BestFixed != nil {
		row("best fixed", o.BestFixed)
	}
	fmt.Fprintf(table, "\nClients over the budget: %d", o.OverBudget)
	if o.OverBudget > 0 {
		fmt.Fprintf(table, "; the worst is client %d", o.WorstClient)
	}
	if len(o.Unserved) > 0 {
		fmt.Fprintf(table, "\nUnserved even at %v: clients %v", c.MaxDeadline, o.Unserved)
	}
	if c.Deadline.Deadline == (config.Deadline{}) {
		fmt.Fprint(table, "\nA server would hold events for less: it asks quiet clients for heartbeats, which is not simulated")
	}
	if o.HoldRatio > 0 {
		fmt.Fprintf(table, "\nMean hold of auto over that of the best fixed deadline within the budget: %.2f", o.HoldRatio)
	}
	fmt.Fprintln(table)
}
