package monitor

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// Each message may come this often, so one noisy cause cannot drown the others.
const (
	perSecond = 1
	burst     = 20
	// maxMessages bounds the table. Messages are constants, so it is never reached in practice.
	maxMessages = 256
)

// suppressedLines counts the lines that the limit has dropped, in this process.
var suppressedLines atomic.Uint64

// NewLogger returns a logger in the format "text" or "json". The first line after some were dropped
// says how many, as suppressed.
func NewLogger(out io.Writer, format string) *slog.Logger {
	var handler slog.Handler = slog.NewTextHandler(out, nil)
	if format == "json" {
		handler = slog.NewJSONHandler(out, nil)
	}
	return slog.New(&limited{Handler: handler, budgets: map[string]*budget{}})
}

type budget struct {
	*rate.Limiter
	dropped int
}

type limited struct {
	slog.Handler
	mu      sync.Mutex
	budgets map[string]*budget
}

func (l *limited) Handle(ctx context.Context, record slog.Record) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.budgets[record.Message]
	if b == nil {
		if len(l.budgets) == maxMessages {
			clear(l.budgets)
		}
		b = &budget{Limiter: rate.NewLimiter(perSecond, burst)}
		l.budgets[record.Message] = b
	}
	if !b.AllowN(record.Time, 1) {
		b.dropped++
		suppressedLines.Add(1)
		return nil
	}
	if b.dropped > 0 {
		record.AddAttrs(slog.Int("suppressed", b.dropped))
		b.dropped = 0
	}
	return l.Handler.Handle(ctx, record)
}
