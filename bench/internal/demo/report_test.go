package demo

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestAnyFaultFailsTheDemo(t *testing.T) {
	sound := Report{Sent: 10}
	sound.Delivered, sound.Late = 10, 1
	if err := sound.verdict(); err != nil {
		t.Fatal(err)
	}
	for want, spoil := range map[string]func(*Report){
		"1 lost":       func(r *Report) { r.Delivered, r.Lost = 9, 1 },
		"11 delivered": func(r *Report) { r.Delivered = 11 },
		"1 duplicates": func(r *Report) { r.Duplicates = 1 },
		"1 reordered":  func(r *Report) { r.Reordered = 1 },
		"1 corrupt":    func(r *Report) { r.Corrupt = 1 },
	} {
		report := sound
		spoil(&report)
		if err := report.verdict(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", want, err)
		}
	}
}

func TestTheLivePageFitsATerminal(t *testing.T) {
	report := Report{Mode: "af_xdp native zero-copy", Clients: 1024, Load: "poisson", Gap: 1500, Events: 1e9}
	report.RAS.FIFO = -1
	for line := range strings.Lines(report.String()) {
		if utf8.RuneCountInString(line) > 80 {
			t.Errorf("too wide: %s", line)
		}
	}
}
