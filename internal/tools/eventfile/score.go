package eventfile

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"example.com/tommy/internal/tools/paper"
)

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
