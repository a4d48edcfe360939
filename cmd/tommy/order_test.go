package main

import (
	"strings"
	"testing"
)

func TestOrderCommand(t *testing.T) {
	files := []string{"--events", "../../examples/order/events.csv", "--corrections", "../../examples/order/corrections.csv"}
	for _, c := range []struct{ flags, want string }{
		{"--format=jsonl", `{"rank":0,"events":["b1","c1","a1"],"confidence":1}` + "\n" + `{"rank":1,"events":[`},
		{"--threshold=0.5", "   0       1.000  b1     b       1797724800000100000  1797724800000104500\n"},
		{"--threshold=1", "threshold 1 must be"},
		{"--format=xml", "use table or jsonl"},
		{"--events=", "give both"},
	} {
		var out strings.Builder
		cmd := newOrderCommand()
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		cmd.SetArgs(append(files, c.flags))
		if err := cmd.Execute(); !strings.Contains(out.String(), c.want) {
			t.Errorf("%s: %v, with output\n%s\nwant %q", c.flags, err, &out, c.want)
		}
	}
}
