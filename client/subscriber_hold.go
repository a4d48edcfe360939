package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
)

const (
	maxHold = time.Second
	// holdSpin is the end of a hold, which is spent spinning, since a sleep may overrun by that much.
	holdSpin = int64(300 * time.Microsecond)
	// holdNap is the longest sleep, and so how soon a hold notices Close or the end of its context.
	holdNap = int64(time.Millisecond)
	// holdSlack is how far in the future a model's error may put an event. One that is further was
	// timed by another clock, such as an earlier leader's.
	holdSlack = int64(10 * time.Millisecond)
)

// holder keeps each batch back until its instant.
type holder struct {
	delay         int64
	model         func() wire.Clock
	waiting       *feed.Delivery // taken from the receiver by a Next whose context ended
	late, unknown atomic.Uint64
}

func (c SubscriberConfig) checkHold() error {
	switch {
	case c.Hold < 0 || c.Hold > maxHold:
		return fmt.Errorf("a hold of %v is out of range; use up to %v, or 0 for none", c.Hold, maxHold)
	case c.Hold > 0 && c.Clock == nil:
		return errors.New("a hold needs the sequencer's time; give a sender on this host as the clock")
	case c.Hold == 0 && c.Clock != nil:
		return errors.New("a clock is given, but no hold; set the hold too, or leave the clock out")
	}
	return nil
}

// batchTime is what a hold counts from. It depends on the batch's own bytes alone, so it is the
// same wherever a subscriber joined and however the batch came. Corrected times rise along the
// feed, as arrivals do not, and the sequencer's deadline counts from them too. A late event's may
// be long past, so its arrival stands in.
func batchTime(events []feed.Event) (latest int64) {
	for i := range events {
		e := &events[i]
		if latest = max(latest, e.Corrected); e.Flags&feed.Late != 0 {
			latest = max(latest, e.Arrival)
		}
	}
	return latest
}

// await waits until due on the sequencer's clock, or counts why it cannot.
func (h *holder) await(ctx context.Context, due int64, closed *atomic.Bool) (held bool, err error) {
	model := h.model()
	at := model.ToLocal(due)
	left := at - clock.Now()
	switch {
	case closed.Load():
		return false, net.ErrClosed
	case !model.Known || left > h.delay+holdSlack:
		h.unknown.Add(1)
		return false, nil
	case left < 0:
		h.late.Add(1)
		return false, nil
	}
	for ; left > holdSpin; left = at - clock.Now() {
		if closed.Load() {
			return false, net.ErrClosed
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		// Go's timers round an idle process's sleep up to a millisecond.
		nap := unix.NsecToTimeval(min(left-holdSpin, holdNap))
		_, _ = unix.Select(0, nil, nil, nil, &nap) // a signal only shortens it
	}
	for left > 0 {
		left = at - clock.Now()
	}
	return true, nil
}
