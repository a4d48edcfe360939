package demo

import (
	"os"
	"testing"

	"example.com/tommy/internal/store/journal"
)

func TestJournalsThatDifferAreCaught(t *testing.T) {
	type files = map[string]string
	write := func(segments files) journal.Dir {
		dir := journal.Dir(t.TempDir())
		for name, content := range segments {
			if err := os.WriteFile(dir.Path(name+".journal"), []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		return dir
	}
	ours := write(files{"1": "ab", "2": "cd"})
	for name, test := range map[string]struct {
		theirs files
		same   bool
	}{
		"equal":         {files{"1": "ab", "2": "cd"}, true},
		"start deleted": {files{"2": "cd"}, true},
		"one byte":      {files{"1": "ax", "2": "cd"}, false},
		"shorter":       {files{"1": "ab", "2": "c"}, false},
		"end missing":   {files{"1": "ab"}, false},
		"empty":         {files{}, false},
	} {
		if err := sameJournal(ours, write(test.theirs)); (err == nil) != test.same {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
