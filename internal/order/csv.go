package order

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// maxTime is the core's range for timestamps and offsets.
const maxTime = 4_000_000_000_000_000_000

// ReadEvents reads a CSV file with the columns id, client and timestamp.
func ReadEvents(path string) ([]Event, error) {
	var events []Event
	lines := map[string]int{}
	err := readRows(path, []string{"id", "client", "timestamp"}, func(line int, fields []string) error {
		timestamp, err := parseNanoseconds("timestamp", fields[2])
		if err != nil {
			return err
		}
		if first, repeated := lines[fields[0]]; repeated {
			return fmt.Errorf("id %q is also on line %d; give each event its own", fields[0], first)
		}
		lines[fields[0]] = line
		events = append(events, Event{ID: fields[0], Client: fields[1], Timestamp: timestamp, Line: line})
		return nil
	})
	return events, err
}

// ReadCorrections reads a CSV file with the columns client and correction, and returns each client's window.
func ReadCorrections(path string) (map[string][]int64, error) {
	windows := map[string][]int64{}
	err := readRows(path, []string{"client", "correction"}, func(_ int, fields []string) error {
		correction, err := parseNanoseconds("correction", fields[1])
		windows[fields[0]] = append(windows[fields[0]], correction)
		return err
	})
	return windows, err
}

// readRows calls visit with the named columns of each row below the header.
func readRows(path string, columns []string, visit func(line int, fields []string) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	reader := csv.NewReader(file)
	reader.ReuseRecord = true
	var places []int
	fields := make([]string, len(columns))
	for {
		record, err := reader.Read()
		if errors.Is(err, io.EOF) && places != nil {
			return nil
		} else if err != nil {
			return explainReadError(path, columns, err)
		}
		line, _ := reader.FieldPos(0)
		if places == nil {
			places, err = findColumns(record, columns)
		} else if err = pickFields(fields, record, places, columns); err == nil {
			err = visit(line, fields)
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", path, line, err)
		}
	}
}

func explainReadError(path string, columns []string, err error) error {
	var parse *csv.ParseError
	switch {
	case errors.Is(err, io.EOF):
		return fmt.Errorf("%s: the file is empty; start it with the header %s", path, strings.Join(columns, ","))
	case errors.As(err, &parse):
		return fmt.Errorf("%s:%d: %w; each row needs as many comma-separated fields as the header, with quotes in pairs", path, parse.StartLine, parse.Err)
	}
	return err
}

func findColumns(header, columns []string) ([]int, error) {
	places := make([]int, len(columns))
	for i, column := range columns {
		places[i] = slices.Index(header, column)
		if places[i] < 0 {
			return nil, fmt.Errorf("no column %q; the header should be %s", column, strings.Join(columns, ","))
		}
		if slices.Contains(header[places[i]+1:], column) {
			return nil, fmt.Errorf("two columns are named %q; remove one", column)
		}
	}
	return places, nil
}

func pickFields(fields, record []string, places []int, columns []string) error {
	for i, place := range places {
		fields[i] = record[place]
		if fields[i] == "" {
			return fmt.Errorf("the %s is empty; fill it in or remove the row", columns[i])
		}
		if !utf8.ValidString(fields[i]) {
			return fmt.Errorf("the %s is not UTF-8; save the file in that encoding", columns[i])
		}
	}
	return nil
}

func parseNanoseconds(column, text string) (int64, error) {
	value, err := strconv.ParseInt(text, 10, 64)
	if errors.Is(err, strconv.ErrSyntax) {
		return 0, fmt.Errorf("%s %.40q is not an integer; write whole nanoseconds with every digit", column, text)
	}
	if value < -maxTime || value > maxTime {
		return 0, fmt.Errorf("%s %.40q is beyond ±4e18; check that it is in nanoseconds", column, text)
	}
	return value, nil
}
