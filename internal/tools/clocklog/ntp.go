package clocklog

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	tracking = &format{name: "chrony tracking.log", unit: time.Second, ahead: true,
		forLock: "chronyd was not synchronised: use a log from a time when `chronyc tracking` names a source"}
	measurements = &format{name: "chrony measurements.log", unit: time.Second,
		forLock: "the source was not synchronised or failed chronyd's tests: use another source, or tracking.log"}
	loopstats = &format{name: "ntpd loopstats", unit: time.Second}
	peerstats = &format{name: "ntpd peerstats", unit: time.Second,
		forLock: "ntpd never selected this source: use one that `ntpq -p` marks with * or +, or loopstats"}
)

const (
	decimal     = `[-+]?\d{1,20}\.\d{1,30}(?:[eE][-+]?\d{1,2})?`
	chronyStamp = `^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d `
	ntpdStamp   = `^\d{5} \d{1,5}\.\d+ `
)

// Each pattern reaches past the offset, so that a line cut short yields no wrong number.
var (
	trackingLine     = columns(chronyStamp + `\S+ (\d+) D D (D) ([-N+?])(?:\s|$)`)
	measurementsLine = columns(chronyStamp + `(\S+) ([-N+?]) \d+ ([01]+ [01]+ [01]+) -?\d+ -?\d+ D (D) D`)
	loopstatsLine    = columns(ntpdStamp + `(D) D D D -?\d+$`)
	peerstatsLine    = columns(ntpdStamp + `(\S+) ([[:xdigit:]]{1,4}) (D) D D(?: D)?$`)
)

// columns compiles a pattern in which a space separates columns and D is a decimal number.
func columns(pattern string) *regexp.Regexp {
	return regexp.MustCompile(strings.NewReplacer(" ", `\s+`, "D", decimal).Replace(pattern))
}

func parseNTP(line string) (sample, bool) {
	if m := trackingLine.FindStringSubmatch(line); m != nil {
		stratum, offset, leap := m[1], m[2], m[3]
		return sample{format: tracking, clock: "tracking", offset: offset, locked: leap != "?" && stratum != "0"}, true
	}
	if m := measurementsLine.FindStringSubmatch(line); m != nil {
		server, leap, tests, offset := m[1], m[2], m[3], m[4]
		locked := leap != "?" && !strings.Contains(tests, "0")
		return sample{format: measurements, clock: clockName("measurements", server), offset: offset, locked: locked}, true
	}
	if m := loopstatsLine.FindStringSubmatch(line); m != nil {
		return sample{format: loopstats, clock: "loopstats", offset: m[1], locked: true}, true
	}
	if m := peerstatsLine.FindStringSubmatch(line); m != nil {
		return sample{format: peerstats, clock: clockName("peerstats", m[1]), offset: m[3], locked: selected(m[2])}, true
	}
	return sample{}, false
}

// selected reads the select field of a peer status word. Below candidate, ntpd discarded the source.
func selected(status string) bool {
	const candidate = 4
	word, err := strconv.ParseUint(status, 16, 16)
	return err == nil && word>>8&7 >= candidate
}
