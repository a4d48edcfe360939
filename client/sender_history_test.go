package client

import (
	"errors"
	"testing"

	"example.com/tommy/internal/protocol/wire"
)

func TestEachReasonHasItsOwnError(t *testing.T) {
	for reason := wire.RejectReason(1); reason <= wire.RejectReasons; reason++ {
		rejection, known := Rejection{Reason: reason.String()}, reason < wire.RejectReasons
		if _, listed := reasonErrors[rejection.Reason]; listed != known || !errors.Is(rejection, ErrRejected) || errors.Is(rejection, ErrUnknownOutcome) {
			t.Errorf("%v matches the wrong errors", rejection)
		}
		for name, err := range reasonErrors {
			if errors.Is(rejection, err) != (name == rejection.Reason) {
				t.Errorf("%v against %v", rejection, err)
			}
		}
	}
}

func TestFlushStopsWaitingForOneThatNeverAsks(t *testing.T) {
	var w flushWindow
	for range 3 {
		w.sent(0)
	}
	w.begin()
	w.begin()
	for range 2 {
		w.end()
		w.answer(3, true, 0)
	}
	if w.sent(flushGrace); w.after != 0 {
		t.Error("the rejection left the window before its time")
	}
	if w.sent(flushGrace + 1); w.after != 3 {
		t.Error("the rejection stays in the window")
	}
}
