//go:build cgo

package main

// #include "bridge.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"
	"unsafe"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/dscp"
)

const (
	maxOutcomeQueue = 1 << 24
	maxKeySize      = 1024

	// The sizes of the structs in the first version of tommy.h.
	leastSenderConfig = unsafe.Offsetof(C.tommy_sender_config{}.probe_port) + 4
	leastSenderStats  = unsafe.Offsetof(C.tommy_sender_stats{}.send_errors) + 8
	leastClock        = unsafe.Offsetof(C.tommy_clock{}.uncertainty_ns) + 8
)

var (
	errQueueFull error = codedError{errors.New("the queue of outcomes is full; take some with tommy_next_outcome, or raise outcome_queue"), C.TOMMY_ERR_QUEUE_FULL}
	errNoOutcome error = codedError{errors.New("no outcome came in time"), C.TOMMY_ERR_TIMEOUT}
)

var reasons = map[string]C.int32_t{
	client.ReasonLate: C.TOMMY_REASON_LATE, client.ReasonFuture: C.TOMMY_REASON_FUTURE, client.ReasonBackwards: C.TOMMY_REASON_BACKWARDS,
	client.ReasonRate: C.TOMMY_REASON_RATE, client.ReasonSuspended: C.TOMMY_REASON_SUSPENDED,
}

var senders handles[sender]

type sender struct {
	*client.Sender
	outcomes chan C.tommy_outcome // nil without a queue; closed after the last outcome
	// The places in outcomes that are filled, or promised to an event. Since a send first takes one,
	// the client's goroutine never waits for the caller, and no outcome is dropped.
	reserved atomic.Int64
	closed   atomic.Bool
}

//export goSenderOpen
func goSenderOpen(message *C.error_message, given unsafe.Pointer, size C.size_t, timeout C.int, handle *C.tommy_sender) C.int {
	return call(message, func() error {
		if handle == nil {
			return invalid("sender is null; pass where to put the handle")
		}
		handle.id = 0
		var c C.tommy_sender_config
		if err := readConfig(&c, given, size, leastSenderConfig); err != nil {
			return err
		}
		config, err := senderConfig(&c)
		if err != nil {
			return err
		}
		defer clear(config.Key)
		s := &sender{}
		if c.outcome_queue > 0 {
			s.outcomes = make(chan C.tommy_outcome, c.outcome_queue)
			config.OnOutcome = func(o client.Outcome) { s.outcomes <- outcomeOf(o.Number, o.Err) }
		}
		wait := time.Duration(timeout) * time.Millisecond
		if timeout < 0 {
			wait = math.MaxInt64 // without a deadline, Dial would set its own
		}
		ctx, cancel := context.WithTimeout(context.Background(), wait)
		defer cancel()
		if s.Sender, err = client.Dial(ctx, config); err == nil {
			handle.id = senders.add(s)
		}
		return err
	})
}

func senderConfig(c *C.tommy_sender_config) (config client.SenderConfig, err error) {
	switch {
	case c.client > math.MaxUint16:
		return config, invalid("client id %d is out of range; use one from 1 to 1024", c.client)
	case c.probe_port > math.MaxUint16:
		return config, invalid("probe_port %d is not a port; use one up to 65535, or 0 for any", c.probe_port)
	case c.ptp_domain > math.MaxUint8:
		return config, invalid("ptp_domain %d is out of range; use one up to 255", c.ptp_domain)
	case c.dscp > dscp.Max:
		return config, invalid("dscp %d is out of range; use one up to %d", c.dscp, dscp.Max)
	case c.outcome_queue > maxOutcomeQueue:
		return config, invalid("outcome_queue %d is over the limit of %d", c.outcome_queue, maxOutcomeQueue)
	case (c.key == nil) != (c.key_size == 0) || c.key_size > maxKeySize:
		return config, invalid("key_size %d does not go with key; set both to a key's bytes, or neither", c.key_size)
	}
	config = client.SenderConfig{
		Client: uint16(c.client), KeyFile: C.GoString(c.key_file), Key: C.GoBytes(c.key, C.int(c.key_size)),
		StampLag: time.Duration(c.stamp_lag_ns), Timestamping: C.GoString(c.timestamping), ProbePort: uint16(c.probe_port),
		TimeDaemon: C.GoString(c.time_daemon), PTPDomain: uint8(c.ptp_domain), NICClock: C.GoString(c.nic_clock), DSCP: int(c.dscp),
	}
	config.Sequencers, err = list("sequencers", c.sequencers)
	return config, err
}

func outcomeOf(number uint64, err error) C.tommy_outcome {
	outcome := C.tommy_outcome{number: C.uint64_t(number)}
	if rejection, ok := errors.AsType[client.Rejection](err); ok {
		outcome.code, outcome.reason = C.TOMMY_ERR_REJECTED, max(reasons[rejection.Reason], C.TOMMY_REASON_OTHER)
	} else if err != nil {
		outcome.code = C.TOMMY_ERR_UNKNOWN_OUTCOME
	}
	return outcome
}

//export goSend
func goSend(message *C.error_message, id C.uint64_t, stamped bool, at C.int64_t, payload unsafe.Pointer, size C.size_t, timeout C.int, out *C.uint64_t) C.int {
	return senders.call(message, id, func(s *sender) error {
		switch {
		case size > client.MaxPayload:
			return invalid("a payload of %d bytes is over the limit of %d; split or shorten it", size, client.MaxPayload)
		case payload == nil && size > 0:
			return invalid("payload is null, and its size is %d", size)
		case stamped && at < earliestTime:
			return invalid("the time %d is not a recent one in nanoseconds since 1970; see tommy_now", at)
		case s.closed.Load():
			return errNotOpen
		case !s.reserve():
			return errQueueFull
		}
		send := func(ctx context.Context) (uint64, error) {
			if stamped {
				return s.SendAt(ctx, time.Unix(0, int64(at)), unsafe.Slice((*byte)(payload), size))
			}
			return s.Send(ctx, unsafe.Slice((*byte)(payload), size))
		}
		number, err := send(expired) // nearly every send has room, and so needs no timer
		if timeout != 0 && errors.Is(err, context.DeadlineExceeded) {
			ctx, cancel := limit(timeout)
			defer cancel()
			number, err = send(ctx)
		}
		if out != nil {
			*out = C.uint64_t(number)
		}
		if err == nil {
			return nil
		}
		s.reserved.Add(-1)
		if errors.Is(err, context.DeadlineExceeded) {
			return fmt.Errorf("the event was not accepted, since the client's buffer is full or its rate is used up: %w", err)
		}
		return err
	})
}

// earliestTime is in 2001. A time in seconds, or from the monotonic clock, falls before it.
const earliestTime = 1e18

func (s *sender) reserve() bool {
	for s.outcomes != nil {
		reserved := s.reserved.Load()
		if reserved == int64(cap(s.outcomes)) {
			return false
		}
		if s.reserved.CompareAndSwap(reserved, reserved+1) {
			break
		}
	}
	return true
}

//export goWait
func goWait(message *C.error_message, id, number C.uint64_t, timeout C.int, out *C.tommy_outcome) C.int {
	return senders.call(message, id, func(s *sender) error {
		ctx, cancel := limit(timeout)
		defer cancel()
		err := s.Wait(ctx, uint64(number))
		if out != nil {
			*out = outcomeOf(uint64(number), err)
		}
		return err
	})
}

//export goNextOutcome
func goNextOutcome(message *C.error_message, id C.uint64_t, timeout C.int, out *C.tommy_outcome) C.int {
	return senders.call(message, id, func(s *sender) error {
		switch {
		case out == nil:
			return invalid("outcome is null; pass where to put it")
		case s.outcomes == nil:
			return invalid("this sender has no queue of outcomes; set outcome_queue in its config")
		}
		var outcome C.tommy_outcome
		var open bool
		select {
		case outcome, open = <-s.outcomes:
		default:
			ctx, cancel := limit(timeout)
			defer cancel()
			select {
			case outcome, open = <-s.outcomes:
			case <-ctx.Done():
				return errNoOutcome
			}
		}
		if !open {
			senders.remove(id)
			return errNotOpen
		}
		s.reserved.Add(-1)
		*out = outcome
		return nil
	})
}

//export goFlush
func goFlush(message *C.error_message, id C.uint64_t, timeout C.int) C.int {
	return senders.call(message, id, func(s *sender) error {
		ctx, cancel := limit(timeout)
		defer cancel()
		return s.Flush(ctx)
	})
}

//export goSenderStats
func goSenderStats(message *C.error_message, id C.uint64_t, out unsafe.Pointer, size C.size_t) C.int {
	return senders.call(message, id, func(s *sender) error {
		counts := s.Stats()
		stats := C.tommy_sender_stats{
			paused: C.uint64_t(flag(counts.Paused)), last: C.uint64_t(counts.Last), done: C.uint64_t(counts.Done),
			retransmitted: C.uint64_t(counts.Retransmitted), rejected: C.uint64_t(counts.Rejected), raised: C.uint64_t(counts.Raised),
			ignored: C.uint64_t(counts.Ignored), send_errors: C.uint64_t(counts.SendErrors),
		}
		setText(stats.state[:], counts.State)
		return writeStats(&stats, out, size, leastSenderStats)
	})
}

//export goSenderClock
func goSenderClock(message *C.error_message, id C.uint64_t, out unsafe.Pointer, size C.size_t) C.int {
	return senders.call(message, id, func(s *sender) error {
		wanted, err := callersStruct("model", out, size, leastClock)
		if err != nil {
			return err
		}
		clear(wanted)
		model, known := s.Clock()
		if !known {
			return codedError{fmt.Errorf("the sequencer has told no current model of this clock; the sender is %s", s.Stats().State), C.TOMMY_ERR_NO_CLOCK}
		}
		copy(wanted, bytesOf(&C.tommy_clock{
			offset_ns: C.int64_t(model.Offset), drift_ppm: C.double(model.Drift), uncertainty_ns: C.int64_t(model.Uncertainty),
		}))
		return nil
	})
}

//export goSenderClose
func goSenderClose(message *C.error_message, id C.uint64_t) C.int {
	return senders.call(message, id, func(s *sender) error {
		if s.closed.Swap(true) {
			return errNotOpen
		}
		err := s.Close()
		if s.outcomes != nil {
			close(s.outcomes)
		}
		if len(s.outcomes) == 0 { // or else goNextOutcome removes it, after the last
			senders.remove(id)
		}
		if errors.Is(err, client.ErrUnknownOutcome) {
			return codedError{err, C.TOMMY_ERR_UNKNOWN_OUTCOME} // not a timeout: there is no calling again
		}
		return err
	})
}
