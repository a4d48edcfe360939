package main

import (
	"encoding/json"
	"strings"
	"testing"

	"example.com/tommy/internal/tools/doctor"
)

func TestDoctorCommand(t *testing.T) {
	examine := func(args ...string) (string, error) {
		var out strings.Builder
		root := newRootCommand()
		root.SetOut(&out)
		root.SetArgs(append([]string{"doctor", "--journal", t.TempDir(), "--interface"}, args...))
		err := root.Execute()
		return out.String(), err
	}
	if out, err := examine("lo"); err != nil || !strings.Contains(out, "WARN  xdp mode") {
		t.Errorf("with no data path chosen: %v\n%s", err, out)
	}
	if out, err := examine("lo", "--datapath", "udp"); err != nil || !strings.Contains(out, "OK    xdp mode") {
		t.Errorf("on the UDP path: %v\n%s", err, out)
	}
	if _, err := examine("absent0"); err == nil || !strings.Contains(err.Error(), "ip link") {
		t.Errorf("with no such interface: %v", err)
	}

	out, err := examine("lo", "--datapath", "af_xdp", "--json")
	if err == nil || !strings.Contains(err.Error(), "xdp mode") {
		t.Errorf("AF_XDP on loopback: %v", err)
	}
	verdicts := map[string]doctor.Verdict{}
	for line := range strings.Lines(out) {
		var finding doctor.Finding
		if err := json.Unmarshal([]byte(line), &finding); err != nil {
			t.Fatal(err)
		}
		verdicts[finding.Check] = finding.Verdict
	}
	if verdicts["xdp mode"] != doctor.Fail || verdicts["link"] != doctor.OK {
		t.Errorf("AF_XDP on loopback:\n%s", out)
	}
}
