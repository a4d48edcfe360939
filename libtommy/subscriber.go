//go:build cgo

package main

// #include <stdlib.h>
// #include "bridge.h"
import "C"

import (
	"errors"
	"io"
	"sync"
	"time"
	"unsafe"

	"example.com/tommy/client"
)

// The sizes of the structs in the first version of tommy.h.
const (
	leastSubscriberConfig = unsafe.Offsetof(C.tommy_subscriber_config{}.soup_password) + unsafe.Sizeof(uintptr(0))
	leastSubscriberStats  = unsafe.Offsetof(C.tommy_subscriber_stats{}.streamed) + 8
)

var subscribers handles[subscriber]

type subscriber struct {
	*client.Subscriber
	// The last batch, then its events, then their payloads. C may not keep Go's memory.
	buffer unsafe.Pointer
	room   uintptr

	mu      sync.Mutex
	reading bool             // a thread is in tommy_next
	holder  *C.error_message // stands for the thread that may still be using the last batch
	closed  bool
}

//export goSubscriberOpen
func goSubscriberOpen(message *C.error_message, given unsafe.Pointer, size C.size_t, handle *C.tommy_subscriber) C.int {
	return call(message, func() error {
		if handle == nil {
			return invalid("subscriber is null; pass where to put the handle")
		}
		handle.id = 0
		config, err := subscriberConfig(given, size)
		if err != nil {
			return err
		}
		opened, err := client.Subscribe(config)
		if err == nil {
			handle.id = subscribers.add(&subscriber{Subscriber: opened})
		}
		return err
	})
}

func subscriberConfig(given unsafe.Pointer, size C.size_t) (config client.SubscriberConfig, err error) {
	// The copy is in C's memory, since Go would take user for an address, and it may be any value.
	c := (*C.tommy_subscriber_config)(C.malloc(C.sizeof_tommy_subscriber_config))
	defer C.free(unsafe.Pointer(c))
	clear(bytesOf(c))
	if err := readConfig(c, given, size, leastSubscriberConfig); err != nil {
		return config, err
	}
	config = client.SubscriberConfig{
		From: uint64(c.from), Session: C.GoString(c.session), SoupUsername: C.GoString(c.soup_username), SoupPassword: C.GoString(c.soup_password),
	}
	if callback, user := c.on_membership, *(*C.uintptr_t)(unsafe.Pointer(&c.user)); callback != nil {
		config.OnMembership = func(m client.Membership) { notify(callback, user, m) }
	}
	if config.Hold = time.Duration(c.hold_ns); c.clock.id != 0 {
		clock := senders.find(c.clock.id)
		if clock == nil {
			return config, invalid("clock is not an open sender; open one first")
		}
		config.Clock = clock.Sender
	}
	var errs [6]error
	config.Feeds, errs[0] = list("feeds", c.feeds)
	config.Interfaces, errs[1] = list("interfaces", c.interfaces)
	config.Rerequest, errs[2] = list("rerequest", c.rerequest)
	config.GapTimeout, errs[3] = milliseconds("gap_timeout_ms", c.gap_timeout_ms)
	config.SilenceTimeout, errs[4] = milliseconds("silence_timeout_ms", c.silence_timeout_ms)
	config.Soup, errs[5] = list("soup", c.soup)
	return config, errors.Join(errs[:]...)
}

func notify(callback C.membership_callback, user C.uintptr_t, m client.Membership) {
	notice := C.tommy_membership{
		change: C.CString(m.Change), reason: C.CString(m.Reason),
		time: C.int64_t(m.Time), message: C.uint64_t(m.Message), client: C.uint32_t(m.Client),
	}
	defer C.free(unsafe.Pointer(notice.change))
	defer C.free(unsafe.Pointer(notice.reason))
	C.notify(callback, user, &notice)
}

//export goNext
func goNext(message *C.error_message, id C.uint64_t, timeout C.int, out **C.tommy_batch) C.int {
	return subscribers.call(message, id, func(s *subscriber) error {
		if out == nil {
			return invalid("batch is null; pass where to put the pointer")
		}
		// As an integer, or the garbage collector would be shown whatever *out held before.
		result := (*uintptr)(unsafe.Pointer(out))
		*result = 0
		if !s.beginRead() {
			return invalid("tommy_next is already running for this subscriber; call it from one thread at a time")
		}
		var holder *C.error_message
		defer func() { s.endRead(id, holder) }()
		if timeout == 0 {
			timeout = 1 // Next reads nothing once its time is up
		}
		ctx, cancel := limit(timeout)
		defer cancel()
		batch, err := s.Next(ctx)
		if err == io.EOF { //nolint:errorlint // one that is wrapped is a broken connection, and not the end
			return codedError{errors.New("the session has ended"), C.TOMMY_ERR_END}
		} else if err != nil {
			return err
		}
		s.store(batch)
		*result, holder = uintptr(s.buffer), message
		return nil
	})
}

func (s *subscriber) beginRead() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	free := !s.reading
	s.reading = true
	return free
}

func (s *subscriber) endRead(id C.uint64_t, holder *C.error_message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reading, s.holder = false, holder
	s.releaseIfUnused(id)
}

// releaseIfUnused frees a closed subscriber, unless its reader may still look at the batch. So a
// close from another thread never pulls memory from under the reader, whose next call frees it.
func (s *subscriber) releaseIfUnused(id C.uint64_t) {
	if s.closed && !s.reading && s.holder == nil {
		C.free(s.buffer)
		s.buffer, s.room = nil, 0
		subscribers.remove(id)
	}
}

// store copies a batch into the buffer.
func (s *subscriber) store(batch client.Batch) {
	headers := C.sizeof_tommy_batch + uintptr(len(batch.Events))*C.sizeof_tommy_event
	size := headers + 1 // so that an empty payload also points into the buffer
	for i := range batch.Events {
		size += uintptr(len(batch.Events[i].Payload))
	}
	if size > s.room {
		C.free(s.buffer)
		s.buffer, s.room = C.malloc(C.size_t(2*size)), 2*size
	}
	memory := unsafe.Slice((*byte)(s.buffer), size)
	clear(memory[:headers]) // Go inspects the old value of a pointer that it overwrites
	events := unsafe.Slice((*C.tommy_event)(unsafe.Add(s.buffer, C.sizeof_tommy_batch)), len(batch.Events))
	payloads := memory[headers:]
	for i, e := range batch.Events {
		events[i] = C.tommy_event{
			number: C.uint64_t(e.Number), client: C.uint16_t(e.Client), late: flag(e.Late), uncertain: flag(e.Uncertain),
			timestamp: C.int64_t(e.Timestamp), corrected: C.int64_t(e.Corrected), arrival: C.int64_t(e.Arrival),
			payload: unsafe.Pointer(&payloads[0]), size: C.size_t(len(e.Payload)),
		}
		payloads = payloads[copy(payloads, e.Payload):]
	}
	stored := (*C.tommy_batch)(s.buffer)
	*stored = C.tommy_batch{
		rank: C.uint64_t(batch.Rank), confidence: C.double(batch.Confidence), forced: flag(batch.Forced),
		events: &events[0], count: C.size_t(len(events)), first: C.uint64_t(batch.First), next: C.uint64_t(batch.Next),
		held: flag(batch.Held), due: C.int64_t(batch.Due),
	}
	setText(stored.session[:], batch.Session)
}

//export goSubscriberStats
func goSubscriberStats(message *C.error_message, id C.uint64_t, out unsafe.Pointer, size C.size_t) C.int {
	return subscribers.call(message, id, func(s *subscriber) error {
		counts, heard := s.Stats(), int64(0)
		if at := s.LastHeard(); !at.IsZero() {
			heard = at.UnixNano()
		}
		return writeStats(&C.tommy_subscriber_stats{
			packets: C.uint64_t(counts.Packets), requests: C.uint64_t(counts.Requests), replies: C.uint64_t(counts.Replies),
			duplicates: C.uint64_t(counts.Duplicates), overflows: C.uint64_t(counts.Overflows), malformed: C.uint64_t(counts.Malformed),
			stray: C.uint64_t(counts.Stray), unknown: C.uint64_t(counts.Unknown), skipped: C.uint64_t(counts.Skipped),
			clashes: C.uint64_t(counts.Clashes), last_heard: C.int64_t(heard), streamed: C.uint64_t(counts.Streamed),
			late: C.uint64_t(counts.Late), no_clock: C.uint64_t(counts.NoClock),
		}, out, size, leastSubscriberStats)
	})
}

//export goSubscriberClose
func goSubscriberClose(message *C.error_message, id C.uint64_t) C.int {
	return subscribers.call(message, id, func(s *subscriber) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.closed {
			return errNotOpen
		}
		if s.closed = true; s.holder == message {
			s.holder = nil
		}
		s.releaseIfUnused(id)
		return s.Close()
	})
}
