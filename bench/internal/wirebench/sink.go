package wirebench

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"example.com/tommy/client"
	"example.com/tommy/internal/protocol/wire"
)

// sink counts every event at a real subscriber.
type sink struct {
	subscriber *client.Subscriber
	exact      bool // a missing number is an error; a baseline may lose events
	last       [wire.MaxClient + 1]uint64
	sent       *atomic.Uint64
	delivered  atomic.Uint64
	flagged    atomic.Uint64 // late or uncertain: delivered, but not fairly
}

func (s *sink) run(ctx context.Context) error {
	for count := uint64(0); ; {
		batch, err := s.subscriber.Next(ctx)
		if errors.Is(err, context.Canceled) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("the subscriber failed: %w", err)
		}
		for i := range batch.Events {
			event := &batch.Events[i]
			if s.exact && event.Number != s.last[event.Client]+1 {
				return fmt.Errorf("client %d's event %d came after its event %d", event.Client, event.Number, s.last[event.Client])
			}
			s.last[event.Client] = event.Number
			if event.Late || event.Uncertain {
				s.flagged.Add(1)
			}
		}
		// An atomic store costs as much as an event does, so only every so often, and at the end.
		if count += uint64(len(batch.Events)); count-s.delivered.Load() >= 64 || !s.exact || count+64 >= s.sent.Load() {
			s.delivered.Store(count)
		}
	}
}
