package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const minDeadline, maxDeadline = time.Microsecond, time.Second

// Deadline is how long a batch waits for clients that have not been heard from. The zero value is "off".
type Deadline struct {
	Auto  bool
	Fixed time.Duration
}

func deadline(value any) (Deadline, error) {
	if word, err := oneOf("auto", "off")(value); err == nil {
		return Deadline{Auto: word == "auto"}, nil
	}
	if fixed, err := duration(minDeadline, maxDeadline)(value); err == nil {
		return Deadline{Fixed: fixed}, nil
	}
	return Deadline{}, wanted(value, fmt.Sprintf(`"auto", "off", or a duration from %v to %v with its unit, such as "50us"`, minDeadline, maxDeadline))
}

// Set makes a Deadline a flag's value.
func (d *Deadline) Set(text string) error { return into(d, deadline)(text) }

// Type names the flag's value in help.
func (*Deadline) Type() string { return "wait" }

func (d Deadline) String() string {
	switch {
	case d.Auto:
		return "auto"
	case d.Fixed == 0:
		return "off"
	}
	return d.Fixed.String()
}

// share takes a fraction, or a percentage in quotes.
func share(value any) (float64, error) {
	number := value
	if s, _ := text(value); strings.HasSuffix(s, "%") {
		percent, _ := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(s, "%")), 64)
		number = percent / 100
	}
	if f, ok := number.(float64); ok && f >= 1e-6 && f <= 0.5 {
		return f, nil
	}
	return 0, wanted(value, `a share from "0.0001%" to "50%", such as "0.1%" or 0.001`)
}
