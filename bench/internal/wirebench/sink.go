package wirebench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"example.com/tommy/client"
	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/wire"
)

// sink counts every event at a real subscriber.
type sink struct {
	subscriber *client.Subscriber
	exact      bool // a missing number is an error; a baseline may lose events
	last       [wire.MaxClient + 1]uint64
	deliveries []delivery // with room for all, if latency is measured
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
			if len(s.deliveries) < cap(s.deliveries) {
				s.deliveries = append(s.deliveries, delivery{int64(binary.LittleEndian.Uint64(event.Payload)), clock.Now(), event.Client})
			}
		}
		count += uint64(len(batch.Events))
		s.delivered.Store(count)
	}
}
