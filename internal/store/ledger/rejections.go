package ledger

import "example.com/tommy/internal/protocol/wire"

// Rejections holds a client's latest runs of rejected events, oldest first.
type Rejections struct {
	count uint8
	runs  [wire.MaxRejections]wire.Rejection
}

// Runs returns the runs kept.
func (r *Rejections) Runs() []wire.Rejection { return r.runs[:r.count] }

// CanAdd reports whether Add would keep every run that the client has not confirmed.
func (r *Rejections) CanAdd(run wire.Rejection, confirmed uint64) bool {
	return r.count < wire.MaxRejections || r.runs[0].To <= confirmed || r.continues(run)
}

// Add records a run, and forgets the oldest if there is no room.
func (r *Rejections) Add(run wire.Rejection) {
	if r.continues(run) {
		r.runs[r.count-1].To = run.To
		return
	}
	if r.count == wire.MaxRejections {
		r.count = uint8(copy(r.runs[:], r.runs[1:]))
	}
	r.runs[r.count] = run
	r.count++
}

func (r *Rejections) continues(run wire.Rejection) bool {
	return r.count > 0 && r.runs[r.count-1].To+1 == run.From && r.runs[r.count-1].Reason == run.Reason
}
