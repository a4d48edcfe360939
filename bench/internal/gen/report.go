package gen

import (
	"fmt"
	"time"
)

// behindAfter is the lag from which an event counts as behind its schedule.
const behindAfter = time.Millisecond

// Report says what a run sent, and how well it kept its schedule.
type Report struct {
	Mode          string `json:"mode"`
	Sent          uint64 `json:"sent"`         // events
	Acknowledged  uint64 `json:"acknowledged"` // as sequenced
	Rejected      uint64 `json:"rejected"`
	Retransmitted uint64 `json:"retransmitted"`

	Datagrams uint64 `json:"datagrams"` // of any kind, sent
	Dropped   uint64 `json:"dropped"`   // datagrams that found the simulated network full, or that the device dropped
	Ignored   uint64 `json:"ignored"`   // datagrams received that were stale or not for us

	Elapsed   time.Duration `json:"elapsed_ns"` // from the start of the load to its last event
	Rate      float64       `json:"events_per_second"`
	Behind    uint64        `json:"behind"` // events issued over 1 ms after their true time
	MaxLag    time.Duration `json:"max_lag_ns"`
	Throttled uint64        `json:"throttled"` // events that waited for the sequencer to make room

	Losses Losses `json:"-"`
}

// Losses counts the datagrams that Faults.Loss took.
type Losses struct {
	ToServer  uint64 `json:"to_sequencer"`
	ToClients uint64 `json:"to_clients"`
	Probes    uint64 `json:"probes"`
}

func (r *Report) noteLag(lag int64) {
	r.MaxLag = max(r.MaxLag, time.Duration(lag))
	if lag > int64(behindAfter) {
		r.Behind++
	}
}

// Pace says whether the generator kept its schedule, and if not, why.
func (r Report) Pace() string {
	if r.Behind == 0 {
		return fmt.Sprintf("The generator kept within %v of its schedule.", behindAfter)
	}
	cause := "The sequencer never held it back"
	if r.Throttled > 0 {
		cause = fmt.Sprintf("The sequencer held it back %d times", r.Throttled)
	}
	return fmt.Sprintf("The generator fell over %v behind for %.3g%% of the events, at worst %v.\n%s.",
		behindAfter, 100*float64(r.Behind)/float64(r.Sent), r.MaxLag.Round(100*time.Microsecond), cause)
}

// String is the report for people.
func (r Report) String() string {
	return fmt.Sprintf("Sent %d events in %v (%.0f a second) in %d datagrams over %s.\n"+
		"Acknowledged %d, rejected %d, retransmitted %d.\n%s\n",
		r.Sent, r.Elapsed.Round(time.Millisecond), r.Rate, r.Datagrams, r.Mode,
		r.Acknowledged, r.Rejected, r.Retransmitted, r.Pace())
}
