package sender

import (
	"slices"
	"testing"
	"time"

	"example.com/tommy/internal/protocol/wire"
)

func TestAGapThatStaysIsResentEverLessOften(t *testing.T) {
	var now int64
	var sentAt []int64
	m := New(Config{Client: 1, Random: func() uint64 { return 1 }, Send: func(int, []byte) { sentAt = append(sentAt, now) }})
	m.store, m.active = newStore(4096), &m.links[0]
	m.sent = m.Accept(0, nil)
	report := func(until int64) {
		for ; now < until; now++ {
			m.resend([]wire.Range{{From: 1, To: 1}}, now*int64(time.Millisecond))
		}
	}
	report(200)
	if want := []int64{0, 4, 12, 28, 60, 124, 188}; !slices.Equal(sentAt, want) {
		t.Errorf("resent at %v ms, want %v", sentAt, want)
	}
	m.resend(nil, now*int64(time.Millisecond))
	sentAt = nil
	if report(201); len(sentAt) != 1 {
		t.Error("an Ack without gaps did not end the backoff")
	}
}
