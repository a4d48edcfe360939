package egress

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"time"

	"example.com/tommy/dataplane"
)

const resolveInterval = 2 * time.Second

// resolve finds the way to each destination. A subscriber's host that is down must not keep the
// feed from the others: its packets count as refused until KeepResolved finds it.
func (w *Writer) resolve(destinations []netip.AddrPort) error {
	found, waited := make([]dataplane.Addr, len(destinations)), false
	for i, destination := range destinations {
		found[i].AddrPort = destination
		if waited && !destination.Addr().IsMulticast() {
			continue // each silent host would cost the start seconds
		}
		to, err := w.port.Resolve(destination)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			waited = true
		case err != nil:
			return fmt.Errorf("feed.destinations: %w", err)
		default:
			found[i] = to
		}
	}
	w.destinations.Store(&found)
	return nil
}

// KeepResolved looks the unicast destinations up again until ctx ends, so that AF_XDP follows a
// host that comes up or moves. It runs beside the Writer's own goroutine.
func (w *Writer) KeepResolved(ctx context.Context, log *slog.Logger) error {
	for {
		for i, known := range *w.destinations.Load() {
			if known.Addr().IsMulticast() || ctx.Err() != nil {
				continue
			}
			to, err := w.port.Resolve(known.AddrPort)
			if err != nil {
				log.Warn("cannot reach a feed destination", "error", err)
			} else if to != known {
				updated := slices.Clone(*w.destinations.Load())
				updated[i] = to
				w.destinations.Store(&updated)
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(resolveInterval):
		}
	}
}
