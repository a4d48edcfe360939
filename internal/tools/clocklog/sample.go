package clocklog

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
)

// A format is one kind of log, with the advice for when it yields nothing.
type format struct {
	name       string
	unit       time.Duration
	ahead      bool // a positive offset means that the local clock is ahead
	forLock    string
	forSamples string
}

// A sample is one line about a clock's offset.
type sample struct {
	format  *format
	clock   string
	offset  string // a decimal number in the format's unit; empty in an rms summary
	locked  bool
	pid     string
	uptime  string // linuxptp's own stamp
	console bool   // linuxptp printed the line, rather than sending it to syslog
}

func parse(e entry) (sample, bool) {
	if s, ok := parseLinuxPTP(e); ok {
		return s, true
	}
	return parseNTP(e.text)
}

// clockName joins the parts that tell a clock from others.
func clockName(parts ...string) string {
	return printable(strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "/"))
}

// correction converts the offset exactly, then rounds it to the nearest nanosecond.
func (s sample) correction() (int64, error) {
	value, ok := new(big.Rat).SetString(s.offset)
	if ok {
		value.Mul(value, big.NewRat(int64(s.format.unit), 1))
		if s.format.ahead {
			value.Neg(value)
		}
		if rounded, ok := new(big.Int).SetString(value.FloatString(0), 10); ok && rounded.IsInt64() {
			return rounded.Int64(), nil
		}
	}
	return 0, fmt.Errorf("the offset %s is out of range (292 years); remove the line", s.offset)
}
