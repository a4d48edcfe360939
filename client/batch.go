package client

import "example.com/tommy/internal/feed"

// Batch is a set of events that the sequencer could not order with confidence. All of them
// come after every event of the batch before.
type Batch struct {
	// Rank is the batch's position in its session, from 0.
	Rank uint64
	// Confidence is the probability that the previous batch's last event happened before
	// this batch's first, in steps of 0.0001.
	Confidence float64
	// Forced means that a limit on size or span cut the batch, and not the evidence.
	Forced bool
	// Events is never empty. It is in order of corrected time, except that each client's
	// events keep that client's order.
	Events []Event

	// Session names the numbering that Rank, First and Next belong to.
	Session string
	// First is the number of the batch's first message on the feed, and Next follows its
	// last. To resume after this batch, subscribe with this Session and with From = Next.
	First, Next uint64
}

// Event is one sequenced event. Times are nanoseconds since 1970.
type Event struct {
	Client    uint16
	Late      bool   // its place had already been released when it arrived
	Uncertain bool   // its client's clock was uncertain
	Number    uint64 // in its client's own sequence
	Timestamp int64  // on the client's clock
	Corrected int64  // best estimate of Timestamp on the sequencer's clock
	Arrival   int64  // when it reached the sequencer
	Payload   []byte
}

// Membership announces a change in the set of clients.
type Membership struct {
	Client uint16
	// Change is "joined", "left", "excluded", "suspended" or "resumed". A change that this
	// version does not know reads "code N", and so does a reason.
	Change string
	// Reason is "none", "silent", "stalled", "uncertain clock", "logout", "new login",
	// "operator" or "restart".
	Reason string
	// Time is on the sequencer's clock, in nanoseconds since 1970.
	Time int64

	// Session and Message are the notice's place on the feed.
	Session string
	Message uint64
}

// newBatch converts a delivery, and reuses the memory of events.
func newBatch(d *feed.Delivery, session string, events []Event) Batch {
	events = events[:0]
	var flags feed.Flags
	for i := range d.Events {
		e := &d.Events[i]
		flags |= e.Flags
		events = append(events, Event{
			Client: e.Client, Late: e.Flags&feed.Late != 0, Uncertain: e.Flags&feed.Uncertain != 0,
			Number: e.Number, Timestamp: e.Timestamp, Corrected: e.Corrected, Arrival: e.Arrival, Payload: e.Payload,
		})
	}
	return Batch{
		Rank:       d.Events[0].Rank,
		Confidence: float64(d.Events[0].Confidence) / feed.ConfidenceScale,
		Forced:     flags&feed.Forced != 0,
		Events:     events,
		Session:    session, First: d.First, Next: d.Next,
	}
}

func newMembership(d *feed.Delivery, session string) Membership {
	m := d.Membership
	return Membership{
		Client: m.Client, Change: m.Change.String(), Reason: m.Reason.String(), Time: m.Time,
		Session: session, Message: d.First,
	}
}
