package eventfile

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// maxTime is the core's range for timestamps and offsets.
const maxTime = 4_000_000_000_000_000_000

// floatDigits is how many decimal digits a float64, and so a spreadsheet, keeps.
const floatDigits = 15

// Unit is what a plain number counts, as a power of ten of nanoseconds.
type Unit int

// ParseUnit reads ns, us, ms or s.
func ParseUnit(name string) (Unit, error) {
	unit, ok := map[string]Unit{"ns": 0, "us": 3, "µs": 3, "ms": 6, "s": 9}[name]
	if !ok {
		return 0, fmt.Errorf("unknown unit %q: use ns, us, ms or s", name)
	}
	return unit, nil
}

var (
	errRange   = errors.New("is beyond ±4e18 ns; check its unit")
	errTooFine = errors.New("has a fraction of a nanosecond; set --unit if it is in another unit, or round it")
	errRounded = errors.New("is not an integer but an exponent, which is how a spreadsheet rounds a long number; export it again from its source, with the column as text")
	errGrouped = errors.New("may hold a decimal mark or a thousands separator; write it without separators, or add a 0 to its decimals")
	errNumber  = errors.New("is not a number; write digits, with no thousands separator or unit")
	errDate    = errors.New("is not a time; write a number, 2026-12-20T09:30:00.123456789Z or 20261220-09:30:00.123456789")
	errNoZone  = errors.New("has no time zone; add Z or an offset such as +01:00, or give --utc")

	decimal = regexp.MustCompile(`^([+-]?)(\d*)(?:([.,])(\d*))?(?:[eE]([+-]?\d{1,3}))?$`)
)

// parseNumber returns a decimal number of units in nanoseconds, exactly.
func parseNumber(text string, unit Unit, separator rune) (int64, error) {
	if unit == 0 {
		if value, err := strconv.ParseInt(text, 10, 64); err == nil && -maxTime <= value && value <= maxTime {
			return value, nil
		}
	}
	parts := decimal.FindStringSubmatch(strings.Replace(text, "−", "-", 1))
	if parts == nil || parts[2]+parts[4] == "" {
		return 0, errNumber
	}
	sign, whole, mark, fraction := parts[1], parts[2], parts[3], parts[4]
	exponent, _ := strconv.Atoi(parts[5]) // 0 if there is none
	// Semicolons part the fields where the comma is the decimal mark.
	usualMark := unit > 0 && (mark == ",") == (separator == ';')
	if !usualMark && parts[5] == "" && len(fraction) == 3 && len(whole) <= 3 && whole != "" && whole[0] != '0' {
		return 0, errGrouped
	}
	digits, shift := whole+fraction, int(unit)+exponent-len(fraction)
	// An exponent is a float's mark: trust it only with every digit written, and few enough for a float to hold.
	if exponent > 0 && (shift > 0 || len(whole)+exponent > floatDigits) {
		return 0, errRounded
	}
	if shift < 0 {
		kept := max(len(digits)+shift, 0)
		if strings.Trim(digits[kept:], "0") != "" {
			return 0, errTooFine
		}
		digits, shift = digits[:kept], 0
	}
	value, err := strconv.ParseInt(sign+"0"+digits+strings.Repeat("0", shift), 10, 64)
	if err != nil || value < -maxTime || value > maxTime {
		return 0, errRange
	}
	return value, nil
}

func isDate(text string) bool { return strings.Contains(text, ":") }

// parseDate reads RFC 3339, or FIX's form, which is in UTC unless it says otherwise.
func parseDate(text string, utc bool) (int64, error) {
	if len(text) < len("20060102-15:04:05") {
		return 0, errDate
	}
	if text[8] == '-' {
		text, utc = text[:4]+"-"+text[4:6]+"-"+text[6:8]+"T"+text[9:], true
	}
	const seconds = len("2006-01-02T15:04:05")
	if text = strings.ToUpper(text); len(text) < seconds || text[10] != 'T' && text[10] != ' ' {
		return 0, errDate
	}
	zone := strings.TrimLeft(text[seconds:], ".,0123456789")
	clock := text[11 : len(text)-len(zone)]
	offset, layout := strings.TrimSpace(zone), time.RFC3339
	switch {
	case offset == "" || offset == "UTC":
		offset = "Z"
	case len(offset) == len("+01"):
		layout = "2006-01-02T15:04:05Z07"
	case len(offset) == len("+0100"):
		layout = "2006-01-02T15:04:05Z0700"
	}
	parsed, err := time.Parse(layout, text[:10]+"T"+clock+offset)
	switch {
	case err != nil:
		return 0, errDate
	case zone == "" && !utc:
		return 0, errNoZone
	case len(strings.TrimRight(clock, "0")) > len("15:04:05.123456789"): // Parse drops these digits
		return 0, errTooFine
	case parsed.Before(time.Unix(0, -maxTime)) || parsed.After(time.Unix(0, maxTime)):
		return 0, errors.New("is not between the years 1843 and 2096; check the date")
	}
	return parsed.UnixNano(), nil
}

// timeColumn reads one column of numbers and dates.
type timeColumn struct {
	name string
	Notation
	dateLine, smallLine int // the latest line with a date, and with a number that is no recent time
}

// earliestRecent is in 1973. Today's time in microseconds is less, and in nanoseconds more.
const earliestRecent = 100_000_000_000_000_000

func (c *timeColumn) parse(text string, at row) (value int64, err error) {
	if isDate(text) {
		value, err = parseDate(text, c.UTC)
		c.dateLine = at.line
	} else if value, err = parseNumber(text, c.Unit, at.separator); value < earliestRecent {
		c.smallLine = at.line
	}
	if err != nil {
		return 0, fmt.Errorf("%s %.40q %w", c.name, text, err)
	}
	if c.dateLine > 0 && c.smallLine > 0 {
		return 0, fmt.Errorf("the %s on line %d is a date, but the number on line %d would be before 1973; set --unit, or use one form", c.name, c.dateLine, c.smallLine)
	}
	return value, nil
}
