package eventfile

import (
	"fmt"
	"slices"
	"strings"
)

const (
	separators = ",;\t|"
	// maxHeaderLine is the last line on which a header is looked for.
	maxHeaderLine = 100
)

// header is a line of a file, taken as the names of its columns.
type header struct {
	line, offset int
	separator    rune
	cells        []string // without the empty ones at the end
	width        int      // with them
	places       []int    // of the table's columns; -1 for one that is absent
	found        int      // how many of the required columns it has
}

// findHeader returns the first line of head that names every required column. Its errors follow
// a file's name and a colon.
func (t table) findHeader(head string) (header, error) {
	wanted := strings.Join(t.required, ",")
	if strings.TrimFunc(head, isBlank) == "" {
		return header{}, fmt.Errorf(" the file is empty; start it with the header %s", wanted)
	}
	var tried []header
	best, line, offset := header{line: 1, places: []int{-1}}, 0, 0
	for text := range strings.Lines(head) {
		if line++; line > maxHeaderLine {
			break
		}
		if len(strings.TrimSuffix(text, "\n")) > maxRowBytes {
			return header{}, fmt.Errorf("%d: the row is over %d bytes; check that it is the right file", line, maxRowBytes)
		}
		for _, separator := range separators {
			if strings.TrimFunc(text, isBlank) == "" {
				break
			}
			candidate := t.match(head[offset:], separator)
			candidate.line, candidate.offset = line, offset
			if candidate.found == len(t.required) {
				return candidate, t.check(candidate, tried)
			}
			if tried = append(tried, candidate); candidate.found > best.found {
				best = candidate
			}
		}
		offset += len(text)
	}
	return header{}, fmt.Errorf("%d: no column %q; one of the first %d lines should be the header %s", best.line, t.required[slices.Index(best.places, -1)], maxHeaderLine, wanted)
}

// match takes the first row of text as a header.
func (t table) match(text string, separator rune) header {
	record, err := newCSVReader(strings.NewReader(text), separator).Read()
	if err != nil {
		record = nil // a title need not be CSV
	}
	h := header{separator: separator, cells: tidy(record), width: len(record)}
	for i, column := range slices.Concat(t.required, t.optional) {
		h.places = append(h.places, slices.IndexFunc(h.cells, names(column)))
		if i < len(t.required) && h.places[i] >= 0 {
			h.found++
		}
	}
	return h
}

var withoutJoiners = strings.NewReplacer("_", "", " ", "", "-", "")

// names returns a test of whether a cell names column, as "True Time" does true_time.
func names(column string) func(cell string) bool {
	column = withoutJoiners.Replace(column)
	return func(cell string) bool { return strings.EqualFold(withoutJoiners.Replace(cell), column) }
}

// check refuses a header that names a column twice, or that sorting has moved below some rows.
func (t table) check(h header, above []header) error {
	for i, column := range slices.Concat(t.required, t.optional) {
		if slices.ContainsFunc(h.cells[h.places[i]+1:], names(column)) {
			return fmt.Errorf("%d: two columns are named %q; remove one", h.line, column)
		}
	}
	timePlace := h.places[len(t.required)-1]
	for _, title := range above {
		filled := func(place int) bool { return place < len(title.cells) && title.cells[place] != "" }
		if title.separator != h.separator || slices.ContainsFunc(h.places[:len(t.required)], func(place int) bool { return !filled(place) }) {
			continue
		}
		if cell := title.cells[timePlace]; isDate(cell) || strings.Trim(cell, "+-.,eE0123456789") == "" {
			return fmt.Errorf("%d: this looks like a row, but the header is below it, on line %d; move the header up or remove this line", title.line, h.line)
		}
	}
	return nil
}
