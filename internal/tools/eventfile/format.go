package eventfile

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// maxColumn stops one long id from widening every row.
const maxColumn = 40

// csvTime keeps every decimal, so that times sort as text.
const csvTime = "2006-01-02T15:04:05.000000000Z"

// Formats holds the output writers by name.
var Formats = map[string]func(io.Writer, Result) error{"table": writeTable, "jsonl": writeJSONLines, "csv": writeCSV}

func (r Result) startsBatch(i int) bool { return i == 0 || r.placed[i-1].rank != r.placed[i].rank }

func (r Result) endsBatch(i int) bool { return i+1 == len(r.placed) || r.startsBatch(i+1) }

func (r Result) row(event placed) (id, client string, timestamp int64) {
	row := r.events.rows[event.index]
	return string(r.events.id(event.index)), r.events.clients[row.client].name, row.timestamp
}

func (r Result) confidence(event placed, decimals int) string {
	if r.method != Tommy {
		return ""
	}
	return strconv.FormatFloat(float64(event.confidence), 'f', decimals, 32)
}

func writeJSONLines(w io.Writer, r Result) error {
	out := bufio.NewWriter(w)
	encoder := json.NewEncoder(out)
	var line struct {
		Rank       int32    `json:"rank"`
		Events     []string `json:"events"`
		Confidence *float32 `json:"confidence"`
	}
	for i, event := range r.placed {
		line.Events = append(line.Events, string(r.events.id(event.index)))
		if !r.endsBatch(i) {
			continue
		}
		if line.Rank = event.rank; r.method == Tommy {
			line.Confidence = &r.placed[i].confidence
		}
		if err := encoder.Encode(&line); err != nil {
			return err
		}
		line.Events = line.Events[:0]
	}
	return out.Flush()
}

// writeTable prints a row for each event. It measures the columns itself, because a tabwriter
// would hold the whole output in memory.
func writeTable(w io.Writer, r Result) error {
	lastRank, idWidth, clientWidth := 0, len("EVENT"), len("CLIENT")
	for i, event := range r.placed {
		lastRank, idWidth = int(event.rank), max(idWidth, utf8.RuneCountInString(printable(string(r.events.id(int32(i))))))
	}
	for _, client := range r.events.clients {
		clientWidth = max(clientWidth, utf8.RuneCountInString(printable(client.name)))
	}
	rankWidth := max(len("RANK"), len(strconv.Itoa(lastRank)))
	row := fmt.Sprintf("%%%dv  %%10v  %%-%dv  %%-%dv  %%19v  %%19v\n", rankWidth, min(idWidth, maxColumn), min(clientWidth, maxColumn))
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, row, "RANK", "CONFIDENCE", "EVENT", "CLIENT", "TIMESTAMP", "CORRECTED")
	for i, event := range r.placed {
		confidence := ""
		if r.startsBatch(i) {
			confidence = r.confidence(event, 3)
		}
		id, client, timestamp := r.row(event)
		if _, err := fmt.Fprintf(out, row, event.rank, confidence, printable(id), printable(client), timestamp, event.corrected); err != nil {
			return err
		}
	}
	return out.Flush()
}

// writeCSV writes times in RFC 3339, which a spreadsheet keeps as text; it would round a number to 15 digits.
func writeCSV(w io.Writer, r Result) error {
	date := func(nanoseconds int64) string { return time.Unix(0, nanoseconds).UTC().Format(csvTime) }
	out := csv.NewWriter(w)
	err := out.Write([]string{"rank", "confidence", "id", "client", "timestamp", "corrected"})
	for i := 0; i < len(r.placed) && err == nil; i++ {
		event := r.placed[i]
		id, client, timestamp := r.row(event)
		err = out.Write([]string{strconv.Itoa(int(event.rank)), r.confidence(event, -1), escapeFormula(id), escapeFormula(client), date(timestamp), date(event.corrected)})
	}
	out.Flush()
	return out.Error()
}

// innerFormula is where a spreadsheet that splits at semicolons would start a formula.
var innerFormula = regexp.MustCompile(`;([ "]*[-=+@])`)

// escapeFormula puts an apostrophe before text that a spreadsheet might run as a formula, or change as a number.
func escapeFormula(text string) string {
	if text = printable(text); strings.Contains(text, ";") {
		text = innerFormula.ReplaceAllString(text, ";'$1")
	}
	first, _ := utf8.DecodeRuneInString(text)
	shortInteger := len(text) <= 11 && strings.Trim(text, "0123456789") == "" && (first != '0' || len(text) == 1)
	if unicode.IsLetter(first) || shortInteger {
		return text
	}
	return "'" + text
}

// printable quotes text that a terminal might act on.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}
