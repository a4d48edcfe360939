package order

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxColumn stops one long id from widening every row.
const maxColumn = 40

// Formats holds the output writers by name.
var Formats = map[string]func(io.Writer, []Batch) error{"table": writeTable, "jsonl": writeJSONLines}

func writeJSONLines(w io.Writer, batches []Batch) error {
	out := bufio.NewWriter(w)
	encoder := json.NewEncoder(out)
	var line struct {
		Rank       int      `json:"rank"`
		Events     []string `json:"events"`
		Confidence float32  `json:"confidence"`
	}
	for rank, batch := range batches {
		line.Rank, line.Events, line.Confidence = rank, line.Events[:0], batch.Confidence
		for _, event := range batch.Events {
			line.Events = append(line.Events, event.ID)
		}
		if err := encoder.Encode(&line); err != nil {
			return err
		}
	}
	return out.Flush()
}

// writeTable prints a row for each event. It measures the columns itself, because a tabwriter
// would hold the whole output in memory.
func writeTable(w io.Writer, batches []Batch) error {
	rankWidth, idWidth, clientWidth := max(len("RANK"), len(strconv.Itoa(len(batches)-1))), len("EVENT"), len("CLIENT")
	for _, batch := range batches {
		for _, event := range batch.Events {
			idWidth = max(idWidth, utf8.RuneCountInString(printable(event.ID)))
			clientWidth = max(clientWidth, utf8.RuneCountInString(printable(event.Client)))
		}
	}
	row := fmt.Sprintf("%%%dv  %%10v  %%-%dv  %%-%dv  %%19v  %%19v\n", rankWidth, min(idWidth, maxColumn), min(clientWidth, maxColumn))
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, row, "RANK", "CONFIDENCE", "EVENT", "CLIENT", "TIMESTAMP", "CORRECTED")
	for rank, batch := range batches {
		confidence := strconv.FormatFloat(float64(batch.Confidence), 'f', 3, 32)
		for _, event := range batch.Events {
			if _, err := fmt.Fprintf(out, row, rank, confidence, printable(event.ID), printable(event.Client), event.Timestamp, event.Corrected); err != nil {
				return err
			}
			confidence = ""
		}
	}
	return out.Flush()
}

// printable quotes text that a terminal might act on.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}
