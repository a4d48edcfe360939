package feed

import (
	"errors"
	"fmt"
	"slices"

	"example.com/tommy/internal/protocol/mold"
)

// Delivery is one whole batch, or else one membership notice.
type Delivery struct {
	Session     mold.Session
	First, Next uint64  // its first message, and the one that follows its last
	Events      []Event // empty for a membership notice
	Membership  Membership
}

// assembler turns a session's consecutive messages into deliveries.
type assembler struct {
	delivery Delivery
	payloads []byte
	open     bool // a batch has begun and not ended
	aligned  bool // a batch boundary has been seen, so a batch without a start is an error
}

// add takes the next message, and reports whether it completes a.delivery.
func (a *assembler) add(number uint64, message []byte, stats *Stats) (bool, error) {
	switch {
	case len(message) > 0 && message[0] == TypeEvent:
		return a.addEvent(number, message, stats)
	case len(message) > 0 && message[0] == TypeMembership:
		if a.open {
			return false, errors.New("a membership notice stands inside a batch")
		}
		m, err := ParseMembership(message)
		a.aligned = true
		a.delivery = Delivery{First: number, Events: a.delivery.Events[:0], Membership: m}
		return err == nil, err
	}
	stats.Unknown++
	return false, nil
}

func (a *assembler) addEvent(number uint64, message []byte, stats *Stats) (bool, error) {
	d := &a.delivery
	if !a.open {
		d.Events = d.Events[:0]
	}
	// Parsing in place spares a copy that would wait for each field's store.
	events := slices.Grow(d.Events, 1)[:len(d.Events)+1]
	e := &events[len(d.Events)]
	if err := ParseEvent(message, e); err != nil {
		return false, err
	}
	switch starts := e.Flags&First != 0; {
	case starts && a.open:
		return false, fmt.Errorf("batch %d starts before batch %d has ended", e.Rank, d.Events[0].Rank)
	case starts:
		d.First, d.Membership = number, Membership{}
		a.payloads, a.aligned = a.payloads[:0], true
	case !a.aligned:
		stats.Skipped++
		a.aligned = e.Flags&Last != 0
		return false, nil
	case !a.open || e.Rank != d.Events[0].Rank:
		return false, fmt.Errorf("batch %d has no first event", e.Rank)
	case len(d.Events) == MaxBatch:
		return false, fmt.Errorf("batch %d has more than %d events", e.Rank, MaxBatch)
	}
	// If this append moves the payloads, earlier events keep the old array alive and intact.
	start := len(a.payloads)
	a.payloads = append(a.payloads, e.Payload...)
	e.Payload = a.payloads[start:len(a.payloads):len(a.payloads)]
	d.Events = events
	a.open = e.Flags&Last == 0
	return !a.open, nil
}
