// Package eventfile ranks files of events by their clients' corrections, without batch limits.
package eventfile

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"

	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

// maxSpread is the core's range for corrections, once their common part is an offset.
const maxSpread = 100_000_000_000_000_000

// Method is a way to order events.
type Method string

// The methods. Only Timestamp needs no corrections.
const (
	Tommy     Method = "tommy"
	TrueTime  Method = "truetime"
	Timestamp Method = "timestamp"
)

// Methods lists them all.
var Methods = []Method{Tommy, TrueTime, Timestamp}

// Result is events in order.
type Result struct {
	events *Events
	method Method
	placed []placed
}

// placed is an event in its place. Events of one rank are a batch.
type placed struct {
	corrected   int64
	index, rank int32
	confidence  float32 // of its batch; only Tommy has one
}

// Order ranks the events. A client's equal timestamps keep their order in the file; otherwise
// that order makes no difference.
func (e *Events) Order(method Method, windows map[string][]int64, threshold float64) (result Result, err error) {
	result = Result{events: e, method: method}
	if method == Timestamp {
		result.placed = e.byIntervals(make([]int64, len(e.clients)), make([]int64, len(e.clients)))
		return result, nil
	}
	clocks, err := e.clocks(windows)
	if err != nil {
		return result, err
	}
	if method == TrueTime {
		result.placed = e.byIntervals(threeSigma(clocks))
	} else {
		result.placed, err = e.byCore(clocks, threshold)
	}
	return result, err
}

func (e *Events) clocks(windows map[string][]int64) ([]core.Clock, error) {
	clocks := make([]core.Clock, len(e.clients))
	for number, client := range e.clients {
		window := slices.Clone(windows[client.name])
		if len(window) == 0 {
			return nil, fmt.Errorf("%s:%d: client %q has no corrections; give it at least one (0 for an exact clock)", e.file, client.firstLine, client.name)
		}
		least, most := slices.Min(window), slices.Max(window)
		if least < -maxTime || most > maxTime || most-least > maxSpread {
			return nil, fmt.Errorf("the corrections of client %q run from %d to %d, over three years apart or beyond ±4e18; check that they come from one clock", client.name, least, most)
		}
		for i := range window {
			window[i] -= least
		}
		clocks[number] = core.Clock{Offset: least, Window: window}
	}
	return clocks, nil
}

// queues returns each client's rows in its own order.
func (e *Events) queues() [][]int32 {
	queues := make([][]int32, len(e.clients))
	for number, client := range e.clients {
		queues[number] = make([]int32, 0, client.events)
	}
	for index, row := range e.rows {
		queues[row.client] = append(queues[row.client], int32(index))
	}
	// With the timestamp at hand, sorting stays in the cache.
	var keys []keyed
	for _, queue := range queues {
		keys = slices.Grow(keys[:0], len(queue))
		for _, index := range queue {
			keys = append(keys, keyed{e.rows[index].timestamp, index})
		}
		sortKeyed(keys)
		for i, key := range keys {
			queue[i] = key.index
		}
	}
	return queues
}

// keyed is a row with the time to sort it by.
type keyed struct {
	time  int64
	index int32
}

func sortKeyed(keys []keyed) {
	slices.SortFunc(keys, func(a, b keyed) int { return cmp.Or(cmp.Compare(a.time, b.time), int(a.index-b.index)) })
}

func (e *Events) byCore(clocks []core.Clock, threshold float64) ([]placed, error) {
	// The core breaks ties by clients' numbers, so these follow the names and not the rows.
	byName := make([]int, len(clocks))
	for i := range byName {
		byName[i] = i
	}
	slices.SortFunc(byName, func(a, b int) int { return cmp.Compare(e.clients[a].name, e.clients[b].name) })
	model, err := core.NewModel(threshold, permute(clocks, byName), nil)
	if err != nil || len(e.rows) == 0 {
		return nil, err
	}
	// No client joins, so nothing waits for a watermark.
	sequencer, err := core.New(core.Config{Clients: len(clocks)}, model)
	if err != nil {
		return nil, err
	}
	queues := permute(e.queues(), byName)
	for client, queue := range queues {
		for _, index := range queue {
			if err := sequencer.Push(client, e.rows[index].timestamp); err != nil {
				return nil, fmt.Errorf("%s:%d: %w; check the units of timestamps and corrections", e.file, e.rows[index].line, err)
			}
		}
	}
	return collect(sequencer.Release(make([]core.Ranked, 0, len(e.rows))), queues), nil
}

func permute[T any](items []T, order []int) []T {
	permuted := make([]T, len(order))
	for i, from := range order {
		permuted[i] = items[from]
	}
	return permuted
}

// collect matches what the core released with the rows at the front of their queues.
func collect(released []core.Ranked, queues [][]int32) []placed {
	all, rank := make([]placed, len(released)), int32(0)
	for i, ranked := range released {
		queue := queues[ranked.Client]
		all[i], queues[ranked.Client] = placed{ranked.Corrected, queue[0], rank, ranked.Confidence}, queue[1:]
		if ranked.Last {
			rank++
		}
	}
	return all
}

// threeSigma returns each clock's mean correction, and three times their standard deviation.
func threeSigma(clocks []core.Clock) (means, bounds []int64) {
	for _, clock := range clocks {
		window := make([]float64, len(clock.Window))
		for i, correction := range clock.Window {
			window[i] = float64(correction)
		}
		mean, deviation := stat.PopMeanStdDev(window, nil)
		if len(window) == 1 {
			deviation = 0
		}
		means, bounds = append(means, clock.Offset+int64(math.Round(mean))), append(bounds, int64(math.Round(3*deviation)))
	}
	return means, bounds
}

// byIntervals gives each event the interval timestamp+shift±bound of its client. Those that overlap share a rank.
func (e *Events) byIntervals(shifts, bounds []int64) []placed {
	intervals := make([]paper.Interval, len(e.rows))
	for i, row := range e.rows {
		centre := row.timestamp + shifts[row.client]
		intervals[i] = paper.Interval{Earliest: centre - bounds[row.client], Latest: centre + bounds[row.client]}
	}
	ranks := paper.TrueTime(intervals)
	all := make([]placed, len(e.rows))
	for i, row := range e.rows {
		all[i] = placed{corrected: row.timestamp + shifts[row.client], index: int32(i), rank: int32(ranks[i])}
	}
	// Ranks rise with corrected time, since each interval holds its own.
	slices.SortFunc(all, func(a, b placed) int {
		if a.corrected != b.corrected {
			return cmp.Compare(a.corrected, b.corrected)
		}
		return cmp.Or(cmp.Compare(e.clients[e.rows[a.index].client].name, e.clients[e.rows[b.index].client].name), int(a.index-b.index))
	})
	return all
}

// scoreGroup is how many neighbours the Tommy paper scores together. Over a long file nearly
// all pairs are far apart, and any method gets those right.
const scoreGroup = 25

// Scores returns a table of each method's Rank Agreement Score, or "" if no event has a true
// time. It orders the events again by the methods other than r's; with no windows, r's stands alone.
func (r Result) Scores(windows map[string][]int64, threshold float64) (string, error) {
	truth := make([]keyed, 0, len(r.events.trueTimes))
	for index, trueTime := range r.events.trueTimes {
		if trueTime != noTrueTime {
			truth = append(truth, keyed{trueTime, int32(index)})
		}
	}
	if len(truth) == 0 {
		return "", nil
	}
	sortKeyed(truth)
	var table strings.Builder
	fmt.Fprintf(&table, "Scores against true_time, from -1 to 1, for %d of %d events:\n", len(truth), len(r.placed))
	fmt.Fprintf(&table, "METHOD     ALL PAIRS  GROUPS OF %d\n", scoreGroup)
	ranks := make([]int32, len(r.placed))
	for _, method := range Methods {
		result := r
		if method != r.method {
			if len(windows) == 0 {
				continue
			}
			var err error
			if result, err = r.events.Order(method, windows, threshold); err != nil {
				return "", err
			}
		}
		for _, event := range result.placed {
			ranks[event.index] = event.rank
		}
		fmt.Fprintf(&table, "%-9s  %9s  %12s\n", method, score(truth, ranks, len(truth)), score(truth, ranks, scoreGroup))
	}
	return table.String(), nil
}

// score is the mean over the pairs inside each group. It leaves out pairs with one true time, which have no right order.
func score(truth []keyed, ranks []int32, group int) string {
	var sum, pairs float64
	add := func(sign float64, ranks []int64) {
		if count := sign * float64(len(ranks)*(len(ranks)-1)/2); count != 0 {
			sum, pairs = sum+math.Round(count*paper.RAS(ranks, 0)), pairs+count
		}
	}
	given := make([]int64, 0, group)
	for chunk := range slices.Chunk(truth, group) {
		given = given[:0]
		tieStart := 0
		for i, event := range chunk {
			given = append(given, int64(ranks[event.index]))
			if i+1 == len(chunk) || chunk[i+1].time != event.time {
				add(-1, given[tieStart:])
				tieStart = i + 1
			}
		}
		add(1, given)
	}
	if pairs == 0 {
		return "none"
	}
	return fmt.Sprintf("%.4f", sum/pairs)
}
