package inspect

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"time"
	"unicode"
	"unicode/utf8"

	"example.com/tommy/client"
)

// Printer writes batches and notices, each as soon as it has it.
type Printer struct {
	// Buffered leaves flushing to the caller.
	Buffered bool

	out  *bufio.Writer
	json *json.Encoder // nil for text
}

// NewPrinter takes the format "text" or "jsonl".
func NewPrinter(out io.Writer, format string) (*Printer, error) {
	p := &Printer{out: bufio.NewWriterSize(out, 64<<10)}
	switch format {
	case "text":
	case "jsonl":
		p.json = json.NewEncoder(p.out)
		p.json.SetEscapeHTML(false)
	default:
		return nil, fmt.Errorf("unknown format %q; use text or jsonl", format)
	}
	return p, nil
}

// Flush reports the first failure of any write so far.
func (p *Printer) Flush() error {
	if err := p.out.Flush(); err != nil {
		return fmt.Errorf("print the feed: %w", err)
	}
	return nil
}

func (p *Printer) finish() error {
	if p.Buffered {
		_, err := p.out.Write(nil) // only to learn of an earlier failure
		return err
	}
	return p.Flush()
}

// Note prints something that is not on the feed: as the text, or as the record.
func (p *Printer) Note(text string, record any) error {
	if p.json != nil {
		return p.line(record)
	}
	fmt.Fprintln(p.out, text)
	return p.finish()
}

func (p *Printer) line(record any) error {
	if err := p.json.Encode(record); err != nil {
		return fmt.Errorf("print the feed: %w", err)
	}
	return p.finish()
}

// Batch prints a batch.
func (p *Printer) Batch(b client.Batch) error {
	if p.json != nil {
		return p.line(newJSONBatch(b))
	}
	fmt.Fprintf(p.out, "batch %d  confidence %.4f%s\n", b.Rank, b.Confidence, mark(b.Forced, "forced"))
	for _, e := range b.Events {
		fmt.Fprintf(p.out, "  %s  client %d  #%d  %q%s%s\n", Time(e.Corrected), e.Client, e.Number, e.Payload,
			mark(e.Late, "late"), mark(e.Uncertain, "uncertain"))
	}
	return p.finish()
}

// Membership prints a notice.
func (p *Printer) Membership(m client.Membership) error {
	if p.json != nil {
		return p.line(jsonMembership{"membership", m.Session, m.Message, m.Client, m.Change, m.Reason, m.Time})
	}
	fmt.Fprintf(p.out, "client %d %s  %s%s\n", m.Client, m.Change, Time(m.Time), mark(m.Reason != "none", m.Reason))
	return p.finish()
}

// Time writes nanoseconds since 1970 in full, in UTC.
func Time(ns int64) string {
	return time.Unix(0, ns).UTC().Format("2006-01-02T15:04:05.000000000Z")
}

func mark(set bool, word string) string {
	if !set {
		return ""
	}
	return "  (" + word + ")"
}

type jsonBatch struct {
	Type       string      `json:"type"`
	Session    string      `json:"session"`
	First      uint64      `json:"first"`
	Next       uint64      `json:"next"`
	Rank       uint64      `json:"rank"`
	Confidence float64     `json:"confidence"`
	Forced     bool        `json:"forced"`
	Events     []jsonEvent `json:"events"`
}

type jsonEvent struct {
	Client    uint16  `json:"client"`
	Number    uint64  `json:"number"`
	Timestamp int64   `json:"timestamp"`
	Corrected int64   `json:"corrected"`
	Arrival   int64   `json:"arrival"`
	Late      bool    `json:"late"`
	Uncertain bool    `json:"uncertain"`
	Text      *string `json:"payload,omitempty"`
	Binary    []byte  `json:"payload_base64,omitempty"`
}

type jsonMembership struct {
	Type    string `json:"type"`
	Session string `json:"session"`
	Message uint64 `json:"message"`
	Client  uint16 `json:"client"`
	Change  string `json:"change"`
	Reason  string `json:"reason"`
	Time    int64  `json:"time"`
}

func newJSONBatch(b client.Batch) jsonBatch {
	events := make([]jsonEvent, len(b.Events))
	for i, e := range b.Events {
		events[i] = jsonEvent{
			Client: e.Client, Number: e.Number, Timestamp: e.Timestamp, Corrected: e.Corrected, Arrival: e.Arrival,
			Late: e.Late, Uncertain: e.Uncertain,
		}
		if safeAsJSONString(e.Payload) {
			events[i].Text = new(string(e.Payload))
		} else {
			events[i].Binary = e.Payload
		}
	}
	return jsonBatch{"batch", b.Session, b.First, b.Next, b.Rank, b.Confidence, b.Forced, events}
}

// safeAsJSONString reports whether a JSON string keeps every byte of payload and is harmless
// on a terminal. JSON escapes only the control characters below the space.
func safeAsJSONString(payload []byte) bool {
	return utf8.Valid(payload) && !bytes.ContainsFunc(payload, func(r rune) bool { return r > ' ' && !unicode.IsGraphic(r) })
}
