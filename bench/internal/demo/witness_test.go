package demo

import (
	"testing"

	"example.com/tommy/internal/store/journal"
)

func TestAJournalThatDiffersFromTheFeedIsCaught(t *testing.T) {
	disk := journal.Dir("../../../cmd/tommy/testdata/journal-v1")
	seen, err := witnessJournal(t.Context(), disk)
	if err != nil {
		t.Fatal(err)
	}
	if report, err := checkJournal(t.Context(), disk, seen); err != nil || !report.Matches {
		t.Fatalf("%+v: %v", report, err)
	}
	for name, spoil := range map[string]func(*witness){
		"content": func(w *witness) { w.checksum++ },
		"length":  func(w *witness) { w.next-- },
		"session": func(w *witness) { w.session = "other" },
	} {
		other := *seen
		spoil(&other)
		if report, err := checkJournal(t.Context(), disk, &other); err == nil || report.Matches {
			t.Errorf("another %s passed", name)
		}
	}
}
