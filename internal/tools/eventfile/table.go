package eventfile

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"example.com/tommy/internal/config/textfile"
)

const (
	maxRowBytes = 64 << 10
	maxLines    = 50_000_000
	maxRows     = 20_000_000
	maxField    = 1024
)

// table describes a kind of file.
type table struct {
	required []string // the last one holds a time
	optional []string
}

// row holds the fields of a table's required and then optional columns.
type row struct {
	line      int
	fields    []string
	separator rune
}

// read calls visit for each row below the header. Errors name the file and line.
func (t table) read(name string, text io.Reader, visit func(row) error) error {
	buffered := bufio.NewReaderSize(textfile.LineFeeds(text), 2*maxRowBytes)
	head, err := buffered.Peek(buffered.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("%s: %w", name, err)
	}
	top, err := t.findHeader(string(head))
	if err != nil {
		return fmt.Errorf("%s:%w", name, err)
	}
	_, _ = buffered.Discard(top.offset) // these bytes are in the buffer
	limiter := &rowLimiter{text: buffered, line: top.line, rowLine: top.line}
	reader := newCSVReader(limiter, top.separator)
	current := row{fields: make([]string, len(top.places)), separator: top.separator}
	for rows := 0; ; {
		record, err := reader.Read()
		if parse := (*csv.ParseError)(nil); errors.As(err, &parse) && !limiter.refused(top.line-1+parse.StartLine) {
			return fmt.Errorf(`%s:%d: %w; put quotes round a whole field, and double ("") those inside it`, name, top.line-1+parse.StartLine, parse.Err)
		} else if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s:%d: %w", name, limiter.rowLine, limiter.err)
		}
		// Joined files repeat their header.
		if used := tidy(record); len(used) == 0 || slices.EqualFunc(used, top.cells, strings.EqualFold) {
			continue
		}
		line, _ := reader.FieldPos(0)
		current.line = top.line - 1 + line
		if rows++; rows > maxRows {
			err = fmt.Errorf("more than %d rows; split the file", maxRows)
		} else if err = t.pick(current.fields, record, top); err == nil {
			err = visit(current)
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", name, current.line, err)
		}
	}
}

func newCSVReader(text io.Reader, separator rune) *csv.Reader {
	reader := csv.NewReader(text)
	reader.Comma, reader.FieldsPerRecord, reader.ReuseRecord = separator, -1, true
	reader.TrimLeadingSpace = separator != '\t' // it would swallow empty fields
	return reader
}

// tidy trims each cell, and drops the empty ones at the end.
func tidy(record []string) []string {
	used := 0
	for i, cell := range record {
		if record[i] = strings.TrimFunc(cell, isBlank); record[i] != "" {
			used = i + 1
		}
	}
	return record[:used]
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

// pick fills fields from a record. One that does not line up with the header has lost or gained
// a separator, so that any of its values may be in the wrong column.
func (t table) pick(fields, record []string, top header) error {
	if len(record) < len(top.cells) || len(record) > top.width && len(tidy(record)) > top.width {
		return fmt.Errorf("wrong number of fields: %d, where the header has %d; put quotes round a value that holds %q", len(record), len(top.cells), top.separator)
	}
	for i, place := range top.places {
		if place < 0 {
			continue
		}
		fields[i] = record[place]
		switch {
		case i >= len(t.required):
		case fields[i] == "":
			return fmt.Errorf("the %s is empty; fill it in or remove the row", t.required[i])
		case len(fields[i]) > maxField:
			return fmt.Errorf("the %s is over %d bytes; shorten it", t.required[i], maxField)
		}
	}
	return nil
}

// rowLimiter ends the text at a row that is too long, which the CSV reader would hold whole.
type rowLimiter struct {
	text                    io.Reader
	line, rowLine, rowBytes int
	quoted                  bool
	err                     error
}

func (l *rowLimiter) Read(p []byte) (n int, _ error) {
	if l.err != nil {
		return 0, l.err
	}
	n, l.err = l.text.Read(p)
	for i, b := range p[:n] {
		l.rowBytes++
		switch b {
		case '"':
			l.quoted = !l.quoted
		case '\n':
			if l.line++; !l.quoted {
				l.rowLine, l.rowBytes = l.line, 0
			}
		}
		if l.rowBytes > maxRowBytes {
			l.err = fmt.Errorf("the row is over %d bytes; look for a quote that is not closed, or remove columns", maxRowBytes)
			return i, l.err
		}
	}
	if l.line > maxLines+1 {
		l.err = fmt.Errorf("more than %d lines; split the file", maxLines)
	}
	return n, l.err
}

// refused reports whether the row that starts on line was cut short, and so cannot be judged.
func (l *rowLimiter) refused(line int) bool {
	return l.err != nil && !errors.Is(l.err, io.EOF) && line >= l.rowLine
}
