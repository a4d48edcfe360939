package feed

import (
	"fmt"
	"math"
	"slices"
	"time"

	"example.com/tommy/internal/protocol/mold"
)

const (
	// maxPending is how many requests may await a reply. Each reply is one packet, so
	// catching up one round trip at a time would be slower than a busy feed.
	maxPending = 32
	// triesPerServer is how many retry intervals a silent server gets before the next one.
	triesPerServer = 3
	// firstStride is the messages asked for at once until a reply shows how many fit.
	firstStride = 24
)

// Never is the deadline of a Receiver that only waits for packets.
const Never = math.MaxInt64

// Request is a re-request to send: mold.AppendHeader gives its bytes.
type Request struct {
	Server int
	Header mold.Header
}

// pending is a run of messages that has been asked for.
type pending struct {
	first, end uint64
	due        int64 // when to ask again
}

// repair decides which of a stream's missing messages to ask for, whom, when, and when to
// give up.
type repair struct {
	config  *ReceiverConfig
	pending []pending
	asked   uint64 // each missing message below this one is pending
	stride  uint64

	// Messages below overdue have had GapDelay to come on the other feed. Those below nextOverdue
	// will have had it at overdueAt.
	overdue, nextOverdue uint64
	overdueAt            int64

	server int
	oldest []uint64 // by server: the oldest message that it says it keeps

	stalledOn              uint64
	stalled, serverSilence int64 // time spent on that message: in all, and with this server
	polledAt               int64

	// A server has said that it is in a later session, and lacks something that was asked for. That
	// may have been a later message than the one awaited, so all servers get a few more tries.
	disowned      bool
	sinceDisowned int64
}

func newRepair(config *ReceiverConfig) repair {
	return repair{
		config:    config,
		pending:   make([]pending, 0, maxPending),
		stride:    firstStride,
		overdueAt: Never,
		oldest:    make([]uint64, config.Servers),
	}
}

// reopen notes that messages from number on may be missing again.
func (r *repair) reopen(number uint64) { r.asked = min(r.asked, number) }

// poll appends the requests that are due for a stream that is wanting.
func (r *repair) poll(s *stream, now int64, out []Request, stats *Stats) ([]Request, error) {
	if r.stalledOn != s.next {
		r.stalledOn, r.stalled, r.serverSilence = s.next, 0, 0
		r.disowned, r.sinceDisowned = false, 0
	} else {
		// Time that the caller spent elsewhere is not the servers' fault.
		elapsed := min(max(now-r.polledAt, 0), r.config.Retry)
		r.stalled, r.serverSilence = r.stalled+elapsed, r.serverSilence+elapsed
		if r.disowned {
			r.sinceDisowned += elapsed
		}
	}
	r.polledAt = now
	if err := r.unrecoverable(s); err != nil || r.config.Servers == 0 {
		return out, err
	}
	r.chooseServer(s.next)
	r.markOverdue(s.high, now)
	r.settle(s)
	r.extend(s)
	if len(r.pending) == 0 && !s.blocked() { // it probes for what may follow
		r.pending = append(r.pending, pending{s.next, s.next + r.stride, math.MinInt64})
	}
	for i := range r.pending {
		if p := &r.pending[i]; p.due <= now {
			p.due = now + r.config.Retry
			out = append(out, Request{r.server, mold.Header{Session: s.session, First: p.first, Count: uint16(p.end - p.first)}})
			stats.Requests++
		}
	}
	return out, nil
}

func (r *repair) unrecoverable(s *stream) error {
	var cause string
	switch {
	case len(r.oldest) > 0 && slices.Min(r.oldest) > s.next:
		cause = fmt.Sprintf("they are no longer kept; the oldest message on offer is %d", slices.Min(r.oldest))
	case r.sinceDisowned >= 2*triesPerServer*r.config.Retry*int64(max(r.config.Servers, 1)):
		cause = "the servers are in a later session, and do not have them"
	case s.probing && r.config.Servers == 0 && !r.config.TCP && r.stalled >= quietAfter:
		cause = "the session has fallen silent, and no re-request server is set"
	case r.stalled < r.config.GapTimeout:
		return nil
	case r.config.Servers == 0 && r.config.TCP:
		cause = fmt.Sprintf("no SoupBinTCP server sent them within %v", time.Duration(r.config.GapTimeout))
	case r.config.Servers == 0:
		cause = "no re-request server is set; name one to have gaps filled"
	default:
		cause = fmt.Sprintf("no re-request server sent them within %v; check its address and its allow-list",
			time.Duration(r.config.GapTimeout))
	}
	return fmt.Errorf("%w: messages %d to %d of session %s are missing: %s",
		ErrGap, s.next, s.holeEnd(s.next)-1, s.session, cause)
}

// chooseServer moves on from a server that is silent or no longer keeps message next.
// At least one server has not refused it.
func (r *repair) chooseServer(next uint64) {
	for r.oldest[r.server] > next || r.serverSilence >= triesPerServer*r.config.Retry {
		r.server, r.serverSilence = (r.server+1)%len(r.oldest), 0
		for i := range r.pending {
			r.pending[i].due = math.MinInt64
		}
	}
}

func (r *repair) markOverdue(high uint64, now int64) {
	if now >= r.overdueAt {
		r.overdue, r.overdueAt = r.nextOverdue, Never
	}
	switch {
	case r.config.GapDelay == 0:
		r.overdue = high
	case r.overdueAt == Never && r.overdue < high:
		r.nextOverdue, r.overdueAt = high, now+r.config.GapDelay
	}
}

// settle forgets what has come. The rest of a request that was met in part is due at once.
func (r *repair) settle(s *stream) {
	kept := r.pending[:0]
	for _, p := range r.pending {
		if first := s.held.firstMissing(max(p.first, s.next), p.end); first > p.first {
			p.first, p.due = first, math.MinInt64
		}
		if p.first < p.end {
			kept = append(kept, p)
		}
	}
	r.pending = kept
}

// extend makes pending the earliest holes that are not yet, a packet's worth at a time.
func (r *repair) extend(s *stream) {
	limit := r.overdue
	if s.held.full() {
		// A reply beyond the last packet would only be thrown away.
		limit = min(limit, s.held.at(s.held.size-1).first)
	}
	for {
		first := s.held.firstMissing(max(r.asked, s.next), limit)
		r.asked = first
		if first >= limit {
			return
		}
		if i := slices.IndexFunc(r.pending, func(p pending) bool { return p.first <= first && first < p.end }); i >= 0 {
			r.asked = r.pending[i].end
			continue
		}
		if len(r.pending) == maxPending && !r.dropPendingAfter(first) {
			return
		}
		r.asked = min(first+r.stride, s.holeEnd(first), limit)
		r.pending = append(r.pending, pending{first, r.asked, math.MinInt64})
	}
}

// dropPendingAfter makes room for a reopened hole, which later ones must not starve.
func (r *repair) dropPendingAfter(number uint64) bool {
	i := slices.IndexFunc(r.pending, func(p pending) bool { return p.first > number })
	if i >= 0 {
		r.pending = slices.Delete(r.pending, i, i+1)
	}
	return i >= 0
}

// deadline returns when poll next has work for a blocked stream.
func (r *repair) deadline() int64 {
	deadline := min(r.polledAt+r.config.Retry, r.overdueAt)
	for _, p := range r.pending {
		deadline = min(deadline, p.due)
	}
	return deadline
}
