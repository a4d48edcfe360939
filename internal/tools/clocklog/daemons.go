package clocklog

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	ptp4l = &format{name: "ptp4l", unit: time.Nanosecond, ahead: true,
		forLock:    "only states s2 and s3 are locked, and free_running 1 never reaches them: use a log from a time when ptp4l steered the clock",
		forSamples: "set summary_interval to logSyncInterval or less, so that ptp4l logs every offset"}
	phc2sys = &format{name: "phc2sys", unit: time.Nanosecond, ahead: true,
		forLock:    "only states s2 and s3 are locked: use a log from a time when phc2sys steered the clock",
		forSamples: "run phc2sys without -u, so that it logs every offset"}
)

const servo = ` offset +(-?(?:0|[1-9]\d{0,30})) s(\d) freq `

// A line is: the logger's header, the daemon's uptime, its message_tag, and the message.
var (
	ptp4lMessage   = regexp.MustCompile(`master` + servo + `+\S+ path delay`) // ts2phc has no path delay
	phc2sysMessage = regexp.MustCompile(`(?:([^\s\]]*[^\s\]:]) )?\b(?:phc|sys|pps)` + servo)
	rmsMessage     = regexp.MustCompile(`\brms +\d+ max +\d+ freq `)
	uptimeStamp    = regexp.MustCompile(`^(.*?)(?:(\S+)\[(\d+\.\d+)\]:|\[(\d+\.\d{3})\])(?: |$)(.*)`)
	tagLevel       = regexp.MustCompile(`:\d$`)
)

func parseLinuxPTP(e entry) (sample, bool) {
	s, head, device, ok := parseMessage(e.text)
	if !ok {
		return sample{}, false
	}
	header, program, tag := head, "", ""
	if m := uptimeStamp.FindStringSubmatch(head); m != nil {
		header, program, s.uptime, tag = m[1], m[2], m[3]+m[4], m[5]
		s.console = program != ""
	}
	from := e.origin
	if from == (origin{}) {
		from = parseHeader(header)
	}
	tag = strings.TrimSpace(tag)
	if s.format == nil {
		s.format, tag, device = summariser(cmp.Or(program, from.program), tag)
	}
	// OpenShift's tags are [name:level].
	tag = tagLevel.ReplaceAllString(strings.Trim(tag, "[]"), "")
	s.pid, s.clock = from.pid, clockName(from.host, s.format.name, from.instance(), tag, device)
	return s, true
}

// parseMessage also returns the text before the message, and the clock that phc2sys names.
// An rms summary comes back with no format, since both daemons write it alike.
func parseMessage(line string) (s sample, head, device string, ok bool) {
	if !strings.Contains(line, " freq ") {
		return sample{}, "", "", false
	}
	measured := func(f *format, offset, state string) sample {
		return sample{format: f, offset: offset, locked: state == "2" || state == "3"}
	}
	if at := ptp4lMessage.FindStringSubmatchIndex(line); at != nil {
		return measured(ptp4l, line[at[2]:at[3]], line[at[4]:at[5]]), line[:at[0]], "", true
	}
	if m := phc2sysMessage.FindStringSubmatch(line); m != nil {
		head, _, _ = strings.Cut(line, m[0])
		return measured(phc2sys, m[2], m[3]), head, m[1], true
	}
	if at := rmsMessage.FindStringIndex(line); at != nil {
		return sample{}, line[:at[0]], "", true
	}
	return sample{}, "", "", false
}

// summariser tells which daemon wrote an rms summary. phc2sys puts its clock after the tag.
func summariser(program, words string) (f *format, tag, device string) {
	last := strings.LastIndexByte(words, ' ') + 1
	if strings.Contains(program, "phc2sys") || words[last:] == "CLOCK_REALTIME" {
		return phc2sys, strings.TrimSpace(words[:last]), words[last:]
	}
	return ptp4l, words, ""
}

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
