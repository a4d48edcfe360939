package config

import (
	"strings"
	"testing"
)

func TestFeedInterfacesAreNoneOneOrOneEach(t *testing.T) {
	const a, b, host = "239.77.0.1:7410", "239.77.0.2:7410", "127.0.0.1:7410"
	for _, c := range []struct {
		feeds, interfaces []any
		second, refusal   string
	}{
		{[]any{a, b}, []any{}, "", ""},
		{[]any{a, b}, []any{"x"}, "x", ""},
		{[]any{a, b}, []any{"x", "y"}, "y", ""},
		{[]any{a, a}, []any{"x", "y"}, "y", ""},
		{[]any{a, a}, []any{"x"}, "", "listed twice"},
		{[]any{host, host}, []any{"x", "y"}, "", "listed twice"},
		{[]any{a}, []any{"x", "y"}, "", "one for each"},
		{[]any{a, b, host}, []any{"x", "y"}, "", "one for each"},
	} {
		loaded, err := Load("", Override{"feed", "feed.destinations", c.feeds}, Override{"interface", "feed.interfaces", c.interfaces})
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%v on %v: %v", c.feeds, c.interfaces, err)
		} else if got := loaded.Feed.Interface(1); err == nil && got != c.second {
			t.Errorf("%v on %v: the second leaves by %q", c.feeds, c.interfaces, got)
		}
	}
}
