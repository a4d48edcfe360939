package client

import (
	"errors"
	"fmt"
	"net"

	"example.com/tommy/internal/protocol/sender"
	"example.com/tommy/internal/protocol/wire"
)

// Errors of Dial; test for them with errors.Is. One that came of waiting also matches the context's error.
var (
	// ErrConfig means that the SenderConfig is wrong, or names a file, port or daemon that cannot be used.
	ErrConfig = errors.New("the sender's configuration cannot be used")
	// ErrUnreachable means that no sequencer answered. One that does not know the id or the key is silent too.
	ErrUnreachable = errors.New("no sequencer answers")
	// ErrNoLeader means that replicas answered, and none of them leads.
	ErrNoLeader = errors.New("no replica leads")
	// ErrWarming means that the sequencer answered, and was still measuring this host's clock.
	ErrWarming = errors.New("the sequencer is still measuring this host's clock")
)

// Errors for an event that was not accepted. It has no number, and will not be on the feed.
var (
	// ErrPayloadSize means that a payload is longer than MaxPayload.
	ErrPayloadSize = errors.New("the payload is too long")
	// ErrTimestamp means that the time given to SendAt is before 1970, or over a second ahead.
	ErrTimestamp = errors.New("the time is not a recent one")
)

// ErrTooLarge means that an accepted event is too large for the path to the sequencer, and holds
// up those after it. Send, Wait and Flush wrap it with the MTU that is needed. The sender keeps
// trying, and takes events again once that one is through.
var ErrTooLarge = sender.ErrTooLarge

// Errors of a sender that has stopped for good.
var (
	// ErrClosed means that Close was called.
	ErrClosed = net.ErrClosed
	// ErrReplaced means that another sender has used this client id.
	ErrReplaced error = wire.ClosedReplaced
	// ErrRemoved means that the operator removed this client.
	ErrRemoved error = wire.ClosedRemoved
	// ErrVersion means that the sequencer does not speak this sender's protocol.
	ErrVersion error = wire.ClosedVersion
)

// ErrUnknownOutcome means that an event may or may not be on the feed. The error wraps the cause,
// if there is one: the context's error, ErrTooLarge, or why the sender stopped.
var ErrUnknownOutcome = errors.New("the outcome is unknown")

// The values of Rejection.Reason.
const (
	ReasonLate      = "late"      // its place in the order had been released
	ReasonFuture    = "future"    // its time was too far ahead of the sequencer's
	ReasonBackwards = "backwards" // its time was before an earlier event's or heartbeat's
	ReasonRate      = "rate"      // it was beyond the client's rate
	ReasonSuspended = "suspended" // the operator has suspended the client
)

// Every Rejection matches ErrRejected, and the error of its reason.
var (
	ErrRejected  = errors.New("the sequencer rejected the event")
	ErrLate      = errors.New("the event was late")
	ErrFuture    = errors.New("the event's time was in the future")
	ErrBackwards = errors.New("the event's time went backwards")
	ErrRate      = errors.New("the event was beyond the client's rate")
	ErrSuspended = errors.New("the client is suspended")
)

var reasonErrors = map[string]error{
	ReasonLate: ErrLate, ReasonFuture: ErrFuture, ReasonBackwards: ErrBackwards, ReasonRate: ErrRate, ReasonSuspended: ErrSuspended,
}

// Rejection tells why an event will not appear on the feed. It is an error.
type Rejection struct {
	Number uint64
	// Payload is nil if an earlier run of this client sent the event.
	Payload []byte
	// Reason is one of the Reason constants, unless a newer sequencer has more.
	Reason string
}

func (r Rejection) Error() string {
	return fmt.Sprintf("the sequencer rejected event %d (%s)", r.Number, r.Reason)
}

// Is serves errors.Is.
func (r Rejection) Is(target error) bool {
	return target == ErrRejected || target != nil && target == reasonErrors[r.Reason]
}

// markedError matches a sentinel, and keeps the text of an error that says more.
type markedError struct{ sentinel, err error }

func mark(sentinel, err error) error { return markedError{sentinel, err} }

func (e markedError) Error() string        { return e.err.Error() }
func (e markedError) Unwrap() error        { return e.err }
func (e markedError) Is(target error) bool { return target == e.sentinel }

// stopError returns why the sender has stopped for good, or nil.
func (s *Sender) stopError() error {
	err := s.machine.Err()
	switch {
	case errors.Is(err, sender.ErrLoggedOut):
		return mark(ErrClosed, err)
	case errors.Is(err, sender.ErrNumbersTaken):
		return mark(ErrReplaced, err)
	}
	return err
}
