package mold

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Session names one numbering of messages. A later session sorts after an earlier one.
type Session [10]byte

// NewSession names a session that starts at now, in nanoseconds since 1970: its
// milliseconds in base 36. If the clock has gone back, the name still sorts after previous,
// which is the zero Session or an earlier result.
func NewSession(now int64, previous Session) Session {
	stamp := max(now, 0) / int64(time.Millisecond)
	if before, err := strconv.ParseInt(previous.String(), 36, 64); err == nil {
		stamp = max(stamp, before+1)
	}
	return Session([]byte(fmt.Sprintf("%010s", strings.ToUpper(strconv.FormatInt(stamp, 36)))))
}

// ParseSession reads a session's name.
func ParseSession(name string) (Session, error) {
	if len(name) != len(Session{}) || !Session([]byte(name)).printable() {
		return Session{}, fmt.Errorf("session %q must be 10 printable ASCII characters", name)
	}
	return Session([]byte(name)), nil
}

// After reports whether s began later than other.
func (s Session) After(other Session) bool { return bytes.Compare(s[:], other[:]) > 0 }

// String returns the name, which is empty for the zero Session.
func (s Session) String() string {
	if s == (Session{}) {
		return ""
	}
	return string(s[:])
}

func (s Session) printable() bool {
	for _, c := range s {
		if c < ' ' || c > '~' {
			return false
		}
	}
	return true
}
