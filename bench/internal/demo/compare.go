package demo

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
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
		sumA, errA := fileSum(a.Path(name))
		sumB, errB := fileSum(b.Path(name))
		if err := errors.Join(errA, errB); err != nil {
			return err
		}
		if sumA != sumB {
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

func fileSum(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return string(hash.Sum(nil)), errors.Join(err, file.Close())
}
