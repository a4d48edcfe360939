package clocklog

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const maxListed = 20

// A clock is the samples that a log holds under one name.
type clock struct {
	name                        string
	format                      *format
	corrections                 []int64
	unlocked, summaries, copies int
}

func (c *clock) lines() int { return len(c.corrections) + c.unlocked + c.summaries + c.copies }

func (c *clock) counts() string {
	_, list := describe(count{len(c.corrections), "locked"}, count{c.unlocked, "not locked"}, count{c.summaries, "rms"})
	return list
}

// A run is the samples of one process. Runs under one name are restarts, unless they take turns.
type run struct {
	clock
	pid string
}

// A history is what must be remembered under a name to notice copies and turns.
type history struct {
	last         sample
	pid, earlier string // the two latest processes
	turns        bool
}

// follow notes the next sample, and reports whether it is a copy of the last: under systemd,
// a daemon with -m and without -q logs everything twice.
func (h *history) follow(s sample) (isCopy bool) {
	if s.uptime != "" && s.uptime == h.last.uptime && s.offset == h.last.offset && s.console != h.last.console {
		return true
	}
	if s.pid != "" && s.pid != h.pid {
		// A pid may also come back after a reboot, but then the uptime falls.
		h.turns = h.turns || s.pid == h.earlier && seconds(s.uptime) >= seconds(h.last.uptime)
		h.pid, h.earlier = s.pid, h.pid
	}
	h.last = s
	return false
}

func seconds(uptime string) int {
	whole, _, _ := strings.Cut(uptime, ".")
	n, _ := strconv.Atoi(whole) // a line with no uptime counts as 0
	return n
}

// A tally sorts a log's entries by clock.
type tally struct {
	runs                   []*run
	byProcess              map[[2]string]*run // by name and pid
	histories              map[string]*history
	samples, limit, others int
}

func newTally(limit int) *tally {
	return &tally{byProcess: map[[2]string]*run{}, histories: map[string]*history{}, limit: limit}
}

func (t *tally) add(e entry) error {
	s, ok := parse(e)
	if !ok {
		t.others++
		return nil
	}
	r, err := t.runOf(s)
	if err != nil {
		return err
	}
	switch {
	case t.histories[s.clock].follow(s):
		r.copies++
	case s.offset == "":
		r.summaries++
	case !s.locked:
		r.unlocked++
	case t.samples == t.limit:
		return fmt.Errorf("over the limit of %d locked samples; keep only the period of the events", t.limit)
	default:
		correction, err := s.correction()
		if err != nil {
			return err
		}
		r.corrections = append(r.corrections, correction)
		t.samples++
	}
	return nil
}

func (t *tally) runOf(s sample) (*run, error) {
	if r := t.byProcess[[2]string{s.clock, s.pid}]; r != nil {
		return r, nil
	}
	if len(t.runs) == maxRuns {
		return nil, fmt.Errorf("over the limit of %d clocks and restarts; keep only the lines of one clock", maxRuns)
	}
	r := &run{clock: clock{name: s.clock, format: s.format}, pid: s.pid}
	t.runs = append(t.runs, r)
	t.byProcess[[2]string{r.name, r.pid}] = r
	t.histories[r.name] = cmp.Or(t.histories[r.name], &history{})
	return r, nil
}

// clocks joins restarts, and returns the clocks with the most locked samples first.
func (t *tally) clocks() (clocks []*clock) {
	byName := map[string]*clock{}
	for _, r := range t.runs {
		if t.histories[r.name].turns && r.pid != "" {
			r.name += "/" + printable(r.pid)
		}
		c := byName[r.name]
		if c == nil {
			byName[r.name] = &r.clock
			clocks = append(clocks, &r.clock)
			continue
		}
		c.corrections = append(c.corrections, r.corrections...)
		c.unlocked += r.unlocked
		c.summaries += r.summaries
		c.copies += r.copies
	}
	slices.SortStableFunc(clocks, func(a, b *clock) int { return cmp.Compare(len(b.corrections), len(a.corrections)) })
	return clocks
}

func choose(clocks []*clock, wanted string) (*clock, error) {
	if len(clocks) == 0 {
		return nil, errors.New("found no clock offsets in a known format; give the output of ptp4l or phc2sys " +
			"(logging level 6; plain, syslog or journalctl), chrony's tracking.log or measurements.log, or ntpd's loopstats or peerstats")
	}
	var matches []*clock
	for _, c := range clocks {
		if c.name == wanted {
			return c, nil
		}
		if hasParts(c.name, wanted) {
			matches = append(matches, c)
		}
	}
	switch {
	case len(matches) == 1:
		return matches[0], nil
	case len(matches) == 0:
		return nil, pickOne(fmt.Sprintf("no clock is named %q", wanted), clocks)
	case wanted == "":
		return nil, pickOne(fmt.Sprintf("the log mixes %d clocks", len(clocks)), clocks)
	}
	return nil, pickOne(fmt.Sprintf("%q fits %d clocks", wanted, len(matches)), matches)
}

// hasParts reports whether each of wanted's parts is one of name's.
func hasParts(name, wanted string) bool {
	parts := strings.Split(name, "/")
	for part := range strings.SplitSeq(wanted, "/") {
		if part != "" && !slices.Contains(parts, part) {
			return false
		}
	}
	return true
}

func pickOne(cause string, clocks []*clock) error {
	var list strings.Builder
	for _, c := range clocks[:min(len(clocks), maxListed)] {
		fmt.Fprintf(&list, "\n  %s (%s)", shown(c.name), c.counts())
	}
	if len(clocks) > maxListed {
		fmt.Fprintf(&list, "\n  and %d more", len(clocks)-maxListed)
	}
	return fmt.Errorf("%s; pick the one that stamped the events with --clock CLIENT=NAME, where NAME is one of:%s", cause, &list)
}
