package monitor

import (
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestANoisyMessageIsThinnedAndCountedAndOthersPass(t *testing.T) {
	var out strings.Builder
	handler, now := NewLogger(&out, "json").Handler(), time.Now()
	say := func(at time.Time, message string) {
		if err := handler.Handle(t.Context(), slog.NewRecord(at, slog.LevelWarn, message, 0)); err != nil {
			t.Fatal(err)
		}
	}
	for range 100 {
		say(now, "noisy")
	}
	say(now, "rare")
	say(now.Add(time.Second), "noisy")
	if text := out.String(); strings.Count(text, "noisy") != burst+1 || !strings.Contains(text, "rare") || !strings.Contains(text, `"suppressed":80`) {
		t.Fatal(text)
	}
}
