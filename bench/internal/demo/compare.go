package demo

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"example.com/tommy/internal/store/journal"
)

// sameJournal compares two journals' segments byte for byte, from the newest back to where
// retention has cut either.
func sameJournal(a, b journal.Dir) error {
	ours, errA := newestFirst(a)
	theirs, errB := newestFirst(b)
	if err := errors.Join(errA, errB); err != nil {
		return err
	}
	for i, name := range ours[:min(len(ours), len(theirs))] {
		if name != theirs[i] {
			return fmt.Errorf("one has %s where the other has %s", name, theirs[i])
		}
		bytesA, errA := os.ReadFile(a.Path(name))
		bytesB, errB := os.ReadFile(b.Path(name))
		if err := errors.Join(errA, errB); err != nil {
			return err
		}
		if !bytes.Equal(bytesA, bytesB) {
			return fmt.Errorf("%s has other bytes", name)
		}
	}
	return nil
}

func newestFirst(dir journal.Dir) ([]string, error) {
	names, err := dir.List()
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".journal") })
	if slices.Reverse(names); err == nil && len(names) == 0 {
		err = fmt.Errorf("%s has no segment", dir)
	}
	return names, err
}
