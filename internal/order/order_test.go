package order

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"example.com/tommy/internal/paper"
)

const (
	eventsHeader = "id,client,timestamp\n"
	exactClocks  = "client,correction\na,0\nb,0\n"
)

func orderText(t *testing.T, events, corrections, format string) (string, error) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{"e.csv": events, "c.csv": corrections} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	rows, err := ReadEvents("e.csv")
	if err != nil {
		return "", err
	}
	windows, err := ReadCorrections("c.csv")
	if err != nil {
		return "", err
	}
	batches, err := Order("e.csv", rows, windows, 0.5)
	if err != nil {
		return "", err
	}
	var out strings.Builder
	err = Formats[format](&out, batches)
	return out.String(), err
}

func TestRowsInAnyOrderGiveThePapersBatches(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 1))
		windows, named := make([][]int64, 5), map[string][]int64{}
		for client := range windows {
			for range 1 + random.IntN(6) {
				windows[client] = append(windows[client], 1.7e18+random.Int64N(30))
			}
			named[fmt.Sprint(client)] = windows[client]
		}
		var events []Event
		var literal []paper.Event
		for line := range 40 {
			event := paper.Event{Client: random.IntN(5), Timestamp: random.Int64N(60)}
			literal = append(literal, event)
			events = append(events, Event{Client: fmt.Sprint(event.Client), Timestamp: event.Timestamp, Line: line})
		}
		batches, err := Order("e.csv", events, named, 0.5)
		if err != nil {
			t.Fatal(err)
		}
		var got [][]int
		for _, batch := range batches {
			var lines []int
			for _, event := range batch.Events {
				lines = append(lines, event.Line)
			}
			slices.Sort(lines)
			got = append(got, lines)
		}
		if want := paper.Precompute(windows).Order(literal, 0.5); !slices.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("seed %d: batches %v, want %v", seed, got, want)
		}
	}
}

func TestJSONLines(t *testing.T) {
	got, err := orderText(t, eventsHeader+"late,b,11\nz,a,10\n\"y,\"\"\",a,10\n", "client,correction\na,0\na,0\na,0\na,5\nb,0\n", "jsonl")
	want := `{"rank":0,"events":["z"],"confidence":1}
{"rank":1,"events":["y,\""],"confidence":1}
{"rank":2,"events":["late"],"confidence":0.75}
`
	if err != nil || got != want {
		t.Fatalf("%v\n%s\nwant\n%s", err, got, want)
	}
	if got, err := orderText(t, eventsHeader, exactClocks, "jsonl"); got != "" || err != nil {
		t.Fatalf("no events gave %q, %v", got, err)
	}
}

func TestTheTableQuotesControlCharacters(t *testing.T) {
	got, err := orderText(t, eventsHeader+"\x1b[2J,a,1\n", exactClocks, "table")
	if err != nil || !strings.Contains(got, `"\x1b[2J"`) {
		t.Fatalf("%q, %v", got, err)
	}
}

func TestBadInputNamesThePlaceAndCause(t *testing.T) {
	for _, c := range []struct{ events, corrections, want string }{
		{"", exactClocks, "e.csv: the file is empty"},
		{"id,client\n", exactClocks, `e.csv:1: no column "timestamp"`},
		{"id,id,client,timestamp\n", exactClocks, `e.csv:1: two columns`},
		{eventsHeader + "x,a\n", exactClocks, "e.csv:2: wrong number of fields"},
		{eventsHeader + ",a,1\n", exactClocks, "e.csv:2: the id is empty"},
		{eventsHeader + "\xff,a,1\n", exactClocks, "e.csv:2: the id is not UTF-8"},
		{eventsHeader + "x,a,1.79772E+18\n", exactClocks, "e.csv:2: timestamp \"1.79772E+18\" is not an integer"},
		{eventsHeader + "x,a,99999999999999999999\n", exactClocks, "is beyond ±4e18"},
		{eventsHeader + "x,a,1\n\nx,b,2\n", exactClocks, `e.csv:4: id "x" is also on line 2`},
		{eventsHeader + "x,c,1\n", exactClocks, `e.csv:2: client "c" has no corrections`},
		{eventsHeader, exactClocks + "a,fast\n", "c.csv:4: correction"},
		{eventsHeader + "x,a,1\n", exactClocks + "a,1797724800000000000\n", "three years apart"},
		{eventsHeader + "x,c,4000000000000000000\n", exactClocks + "c,1\n", "e.csv:2: the timestamp or its corrected time"},
	} {
		if _, err := orderText(t, c.events, c.corrections, "table"); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: %v, want %q", c.events, err, c.want)
		}
	}
}

// BenchmarkOrder shows whether an event's cost grows with their number, also when all share a batch or a timestamp.
func BenchmarkOrder(b *testing.B) {
	random, windows := rand.New(rand.NewPCG(1, 1)), map[string][]int64{}
	for client := range 20 {
		for range 5000 {
			windows[fmt.Sprint(client)] = append(windows[fmt.Sprint(client)], random.Int64N(3)*40_000+random.Int64N(int64(1000*client+1)))
		}
	}
	for _, gap := range []int64{0, 1, 10_000} {
		for _, count := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprintf("gap=%dns/events=%d", gap, count), func(b *testing.B) {
				events := make([]Event, count)
				for i := range events {
					events[i] = Event{Client: fmt.Sprint(random.IntN(20)), Timestamp: random.Int64N(gap*int64(count) + 1)}
				}
				for b.Loop() {
					if _, err := Order("", events, windows, 0.5); err != nil {
						b.Fatal(err)
					}
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*count), "ns/event")
			})
		}
	}
}
