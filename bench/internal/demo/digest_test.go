package demo

import (
	"testing"

	"example.com/tommy/internal/store/journal"
)

func TestAJournalThatDiffersFromTheFeedIsCaught(t *testing.T) {
	disk := journal.Dir("../../../cmd/tommy/testdata/journal-v1")
	seen, err := digestJournal(t.Context(), disk)
	if err != nil {
		t.Fatal(err)
	}
	if report, err := checkJournal(t.Context(), disk, seen); err != nil || !report.Matches {
		t.Fatalf("%+v: %v", report, err)
	}
	for name, spoil := range map[string]func(*digest){
		"content": func(w *digest) { w.checksum++ },
		"length":  func(w *digest) { w.next-- },
		"session": func(w *digest) { w.session = "other" },
	} {
		other := *seen
		spoil(&other)
		if report, err := checkJournal(t.Context(), disk, &other); err == nil || report.Matches {
			t.Errorf("another %s passed", name)
		}
	}
}
