package keys

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"example.com/tommy/internal/protocol/wire"
)

// ParseIDs reads client ids and ranges, such as "3", "10-19" or "1,2", into a sorted set.
func ParseIDs(words []string) ([]uint16, error) {
	var ids []uint16
	for word := range strings.FieldsSeq(strings.ReplaceAll(strings.Join(words, " "), ",", " ")) {
		from, to, isRange := strings.Cut(word, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.Atoi(from)
		last, lastErr := strconv.Atoi(to)
		if firstErr != nil || lastErr != nil || first < 1 || last < first || last > wire.MaxClient {
			return nil, fmt.Errorf("%q is not a client id; give one from 1 to %d, or a range such as 1-10", word, wire.MaxClient)
		}
		for id := first; id <= last; id++ {
			ids = append(ids, uint16(id))
		}
	}
	if len(ids) == 0 {
		return nil, errors.New("no client is named; give ids such as 1 2 3, or a range such as 1-10")
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// WriteAll makes a key for each client and returns the files. If one has a key already, it makes none.
func WriteAll(dir string, ids []uint16) (paths []string, err error) {
	for _, id := range ids {
		if _, err := os.Lstat(Path(dir, id)); err == nil {
			return nil, errExists(Path(dir, id))
		}
	}
	for _, id := range ids {
		if _, err := Write(dir, id); err != nil {
			return paths, err
		}
		paths = append(paths, Path(dir, id))
	}
	return paths, nil
}

func errExists(path string) error {
	return fmt.Errorf("%s exists, and a key is never overwritten; leave that client out, or move its key away first", path)
}
