package clocklog

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// An entry is a line of text, or the message of a journald record.
type entry struct {
	text string
	origin
}

// An origin is what syslog or journald says about a message's writer.
type origin struct{ host, program, unit, pid string }

// instance returns the eth0 of ptp4l@eth0.service.
func (o origin) instance() string {
	_, instance, _ := strings.Cut(cmp.Or(o.unit, o.program), "@")
	return strings.TrimSuffix(instance, ".service")
}

var (
	rfc5424Header = regexp.MustCompile(`^<\d+>1 \S+ (\S+) (\S+) (\S+) `)
	programAndPID = regexp.MustCompile(`(?:^|\s)([^\s\[]+)(?:\[(\d+)\])?:\s*$`)
	hostName      = regexp.MustCompile(`(?:^|\s)([\w.-]*[A-Za-z][\w.-]*|\d+\.\d+\.\d+\.\d+)\s*$`)
	fullStamp     = regexp.MustCompile(`^\w{3} \d{4}-\d\d-\d\d \S+ \S+`) // its zone could pass for a host
	journalField  = regexp.MustCompile(`^([A-Z_][A-Z0-9_]*)=`)
)

// parseHeader reads what syslog and journalctl put before a message: time, host, program[pid]:.
func parseHeader(header string) (from origin) {
	if m := rfc5424Header.FindStringSubmatch(header); m != nil {
		return origin{host: m[1], program: m[2], pid: strings.Trim(m[3], "-")}
	}
	if m := programAndPID.FindStringSubmatch(header); m != nil {
		from.program, from.pid, header = m[1], m[2], strings.TrimSuffix(header, m[0])
	}
	if m := hostName.FindStringSubmatch(fullStamp.ReplaceAllString(header, "")); m != nil {
		from.host = m[1]
	}
	return from
}

// field returns where a journald field belongs, or nil if it is of no use.
func (e *entry) field(name string) *string {
	switch name {
	case "MESSAGE":
		return &e.text
	case "_HOSTNAME":
		return &e.host
	case "SYSLOG_IDENTIFIER":
		return &e.program
	case "_SYSTEMD_UNIT":
		return &e.unit
	case "_PID":
		return &e.pid
	}
	return nil
}

// decodeJSON returns an empty entry for a damaged record, which so counts as skipped.
func decodeJSON(record string) (e entry) {
	var fields map[string]json.RawMessage
	if json.Unmarshal([]byte(record), &fields) != nil {
		return entry{}
	}
	for name, value := range fields {
		// journalctl writes an array of bytes where a value is not printable.
		var raw []byte
		if field := e.field(name); field != nil && json.Unmarshal(value, field) != nil && json.Unmarshal(value, &raw) == nil {
			*field = string(raw)
		}
	}
	return e
}

// A splitter turns lines into entries, gathering the records that span lines.
type splitter struct {
	use    func(entry) error
	object strings.Builder // of -o json-pretty
	fields *entry          // of -o verbose and -o export
}

var errTooLong = fmt.Errorf("a line or JSON entry is over the limit of %d bytes; check that this is the right file, or remove that line", maxLine)

func readEntries(text io.Reader, use func(entry) error) error {
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, maxLine+len("\r\n"))
	s := splitter{use: use}
	number := 0
	for lines.Scan() {
		number++
		if err := s.line(lines.Text()); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	err := lines.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		err = errTooLong
	}
	if err != nil {
		return fmt.Errorf("line %d: %w", number+1, err)
	}
	if err := s.flush(); err != nil {
		return fmt.Errorf("line %d: %w", number, err)
	}
	return nil
}

func (s *splitter) line(raw string) error {
	if s.object.Len()+len(raw) > maxLine {
		return errTooLong
	}
	line := strings.TrimSpace(strings.TrimLeft(raw, "\ufeff\x1e")) // -o json-seq starts with 0x1e
	if indented := strings.TrimLeft(raw, " \t") != raw; s.object.Len() > 0 && (indented || line == "}") {
		s.object.WriteString(line)
		if line == "}" {
			return s.flush()
		}
		return nil
	}
	if m := journalField.FindStringSubmatch(line); m != nil {
		s.fields = cmp.Or(s.fields, &entry{})
		if field := s.fields.field(m[1]); field != nil {
			*field = line[len(m[0]):]
		}
		return nil
	}
	if err := s.flush(); err != nil {
		return err
	}
	switch record := strings.TrimPrefix(line, "data: "); { // as -o json-sse has it
	case line == "":
		return nil
	case line == "{":
		s.object.WriteString(line)
		return nil
	case strings.HasPrefix(record, "{"):
		return s.use(decodeJSON(record))
	}
	return s.use(entry{text: line})
}

// flush hands over the record that was being gathered.
func (s *splitter) flush() error {
	if record := s.object.String(); record != "" {
		s.object.Reset()
		return s.use(decodeJSON(record))
	}
	if record := s.fields; record != nil {
		s.fields = nil
		return s.use(*record)
	}
	return nil
}
