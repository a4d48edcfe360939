package bench

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/tommy/bench/internal/sim"
)

func runSmallSim(t *testing.T, args ...string) (string, error) {
	var out strings.Builder
	root := newSimCommand()
	root.SilenceUsage, root.SilenceErrors = true, true
	root.SetOut(&out)
	root.SetErr(&out)
	root.SetArgs(append(strings.Fields("--clients 3 --warm-up 2s --duration 1s --moments 2"), args...))
	err := root.ExecuteContext(t.Context())
	return out.String(), err
}

func TestSimPrintsEveryMethod(t *testing.T) {
	page, pageErr := runSmallSim(t)
	text, err := runSmallSim(t, "--json", "--gap", "2us")
	if err != nil || pageErr != nil {
		t.Fatal(err, pageErr)
	}
	var result sim.Result
	if err := json.Unmarshal([]byte(text), &result); err != nil || result.Config.Gap != 2000 {
		t.Fatalf("%v in %s", err, text)
	}
	for _, method := range strings.Fields("tommy paper truetime timestamp corrected fifo") {
		if _, ok := result.RAS[method]; !ok || !strings.Contains(page, "\n"+method+" ") {
			t.Errorf("no score for %s in %s or %s", method, text, page)
		}
	}
}

func TestSimTriesADeadlineOnlyIfGivenOne(t *testing.T) {
	if text, err := runSmallSim(t, "--json"); err != nil || strings.Contains(text, `"deadline"`) {
		t.Errorf("%v in %s", err, text)
	}
	for _, deadline := range []string{"50µs", "auto", "off"} {
		page, pageErr := runSmallSim(t, "--deadline", deadline, "--far", "300us")
		text, err := runSmallSim(t, "--deadline", deadline, "--far", "300us", "--json")
		var result sim.Result
		if err := errors.Join(pageErr, err, json.Unmarshal([]byte(text), &result)); err != nil {
			t.Fatal(err)
		}
		o := result.Deadline
		if o == nil || len(o.LateShares) != 3 || result.Config.Deadline.String() != deadline || (o.HoldRatio > 0) != (deadline == "auto") {
			t.Fatalf("%s gave %s", deadline, text)
		}
		if !strings.Contains(page, "\n"+deadline+" ") || !strings.Contains(page, fmt.Sprintf(" %.3f%%\n", 100*o.WorstLateShare)) {
			t.Errorf("%s gave %s", deadline, page)
		}
	}
}

func TestSimNamesTheBadFlag(t *testing.T) {
	for _, args := range []string{
		"--clients 1", "--gap -1us", "--gap 1s", "--drift NaN", "--spacing odd", "--fit cubic", "--latency no-such-file",
		"--threshold 1", "--moments 0", "--probe-interval 0", "--seeds 3", "--warm-up 1h --clients 1000", "--report=",
		"--deadline soon", "--deadline -1us", "--far -1us", "--rate 0", "--late-budget 0", "--max-deadline 0", "--rate 10000000 --deadline off",
	} {
		flag := strings.TrimSuffix(strings.Fields(args)[0], "=")
		if _, err := runSmallSim(t, strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("%s gave %v", args, err)
		}
	}
}

func TestSimReport(t *testing.T) {
	dir := t.TempDir()
	delays, page := filepath.Join(dir, "<b>.txt"), filepath.Join(dir, "index.html")
	if err := os.WriteFile(delays, []byte("700\n900\n40000\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := runSmallSim(t, "--report", dir, "--seeds", "1", "--latency", delays); err != nil || out != page+"\n" {
		t.Fatalf("printed %q: %v", out, err)
	}
	html, err := os.ReadFile(page)
	if err != nil || !strings.Contains(string(html), "&lt;b&gt;.txt") {
		t.Fatalf("the page does not show the file's name as text: %v", err)
	}
	names := strings.Fields("gap gap-poisson threshold clients events-whole events-windowed latency fit asymmetry probe-interval drift stable-time speed-up calibration deadline-fairness deadline-late deadline-hold")
	if plots := strings.Count(string(html), `src="data:image/svg`); plots != len(names) {
		t.Errorf("%d plots, want %d", plots, len(names))
	}
	for _, name := range names {
		text, err := os.ReadFile(filepath.Join(dir, name+".csv"))
		rows, parseErr := csv.NewReader(strings.NewReader(string(text))).ReadAll()
		least := 3
		if name == "calibration" {
			least = 1 // so small a run fills no decile
		}
		if err != nil || parseErr != nil || len(rows) < least || strings.Contains(string(text), "NaN") {
			t.Errorf("%s.csv: %v, %v:\n%s", name, err, parseErr, text)
		}
	}
}
