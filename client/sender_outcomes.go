package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/wire"
)

// Outcome is what became of one event.
type Outcome struct {
	Number uint64
	// Err is nil if the event is on the feed, a Rejection if it never will be, and otherwise
	// matches ErrUnknownOutcome.
	Err error
}

// Wait waits for the outcome of the event with this number. It returns nil if the event is on the
// feed, and a Rejection if it never will be. Any other error matches ErrUnknownOutcome: ctx ended
// or the path is blocked, and Wait may be called again; or the sender stopped first; or it did not
// send that event; or it has forgotten, since over 6,000 later events were rejected.
//
// Any goroutine may ask, any number of times, also after Close.
func (s *Sender) Wait(ctx context.Context, number uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := s.machine.Last(); number == 0 || number > last {
		return fmt.Errorf("%w: no event has the number %d, and the last is %d; pass a number that Send returned", ErrUnknownOutcome, number, last)
	}
	if s.machine.Done() < number {
		s.machine.AwaitDone()
		s.tick()
	}
	for s.machine.Done() < number {
		if err := s.await(ctx); err != nil && s.machine.Done() < number {
			return unacknowledged(number, number, err)
		}
	}
	if err := s.rejections.within(number-1, number); err != nil {
		return err
	}
	if number <= s.inherited() {
		return fmt.Errorf("%w: an earlier run of this client sent event %d; look for it on the feed", ErrUnknownOutcome, number)
	}
	return nil
}

// Flush waits until each event accepted so far is on the feed or rejected. If one was rejected,
// the error holds the first Rejection. Flush fails in that way, for every caller, until one has
// been told and a further event has been sent; it then answers for the later events.
//
// Flush cannot know who sent what. So once two calls have overlapped, the error also stays until
// there has been a Flush for each Send, or for five seconds, and may be about another goroutine's
// event. Goroutines that share a sender should use Wait.
//
// With OnReject, that is told before Flush returns, and Flush leaves rejections to it.
func (s *Sender) Flush(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	after, last := s.flushes.begin(), s.machine.Last()
	rejected, unknown := s.flush(ctx, after, last)
	s.flushes.end()
	if unknown != nil {
		return errors.Join(unknown, rejected)
	}
	s.flushes.answer(last, rejected != nil, clock.Now())
	return rejected
}

// flush waits for the events up to last, and returns what went wrong with those above after.
func (s *Sender) flush(ctx context.Context, after, last uint64) (rejected, unknown error) {
	s.machine.AwaitDone()
	s.tick()
	for s.told < last && unknown == nil {
		if err := s.await(ctx); err != nil && s.told < last {
			unknown = unacknowledged(s.told+1, last, errors.Join(err, errors.Join(s.nameErrs[:]...)))
		}
	}
	if s.config.OnReject == nil {
		rejected = s.rejections.within(after, last)
	}
	return rejected, unknown
}

func unacknowledged(first, last uint64, cause error) error {
	which := fmt.Sprintf("events %d to %d are", first, last)
	if first == last {
		which = fmt.Sprintf("event %d is", first)
	}
	return mark(ErrUnknownOutcome, fmt.Errorf("%s not acknowledged, and may or may not be on the feed: %w", which, cause))
}

// inherited returns the last number that earlier runs of this client used.
func (s *Sender) inherited() uint64 { return s.machine.Last() - s.machine.Stats().Accepted }

func (s *Sender) noteRejection(number uint64, payload []byte, reason wire.RejectReason) {
	rejection := Rejection{Number: number, Payload: payload, Reason: reason.String()}
	s.rejections.add(rejection)
	if s.config.OnReject != nil || s.config.OnOutcome != nil {
		rejection.Payload = bytes.Clone(payload)
		s.untold = append(s.untold, rejection)
	}
}

// notify gives the callbacks their news, without the lock. It reports whether that was the last.
func (s *Sender) notify() (stopped bool) {
	config, state, stopErr := &s.config, s.machine.State(), s.stopError()
	first, done, last := max(s.told, s.inherited())+1, s.machine.Done(), s.machine.Last()
	rejections, changed := s.untold, state != s.toldState
	s.untold, s.toldState = nil, state
	s.mu.Unlock()
	if config.OnReject != nil {
		for _, rejection := range rejections {
			config.OnReject(rejection)
		}
	}
	if config.OnOutcome != nil {
		for number := first; number <= done; number++ {
			for len(rejections) > 0 && rejections[0].Number < number {
				rejections = rejections[1:]
			}
			outcome := Outcome{Number: number}
			if len(rejections) > 0 && rejections[0].Number == number {
				outcome.Err = rejections[0]
			}
			config.OnOutcome(outcome)
		}
		for number := done + 1; stopErr != nil && number <= last; number++ {
			config.OnOutcome(Outcome{number, unacknowledged(number, number, stopErr)})
		}
	}
	if changed && config.OnState != nil {
		config.OnState(state.String())
	}
	s.mu.Lock()
	s.told = done
	return stopErr != nil
}
