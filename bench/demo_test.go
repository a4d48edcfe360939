package bench

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/bench/internal/demo"
	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/internal/lab/testenv"
)

// demoRun is the built program, run as a user would run it.
type demoRun struct {
	*exec.Cmd
	t              *testing.T
	tmp            string
	stdout, stderr bytes.Buffer
}

// openTempDir returns a folder that any user can work in.
func openTempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "tommy-test-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	if err := os.Chmod(dir, 0o777); err != nil {
		t.Fatal(err)
	}
	return dir
}

func newDemoRun(t *testing.T, program, arguments string) *demoRun {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	r := &demoRun{Cmd: exec.CommandContext(ctx, program, strings.Fields(arguments)...), t: t, tmp: openTempDir(t)}
	r.Dir, r.Env, r.Stdout, r.Stderr = r.tmp, append(os.Environ(), "TMPDIR="+r.tmp), &r.stdout, &r.stderr
	return r
}

func (r *demoRun) unprivileged() *demoRun {
	if os.Geteuid() == 0 {
		r.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return r
}

func (r *demoRun) begin() *demoRun {
	if err := r.Start(); err != nil {
		r.t.Fatal(err)
	}
	return r
}

// end waits, and checks the exit code, the error text and that no file is left.
func (r *demoRun) end(code int, complaint string) {
	r.t.Helper()
	_ = r.Wait()
	if r.ProcessState.ExitCode() != code || !strings.Contains(r.stderr.String(), complaint) {
		r.t.Fatalf("%v, want code %d and %q:\n%s%s", r.ProcessState, code, complaint, &r.stdout, &r.stderr)
	}
	if left, _ := os.ReadDir(r.tmp); len(left) > 0 {
		r.t.Errorf("left behind: %v", left)
	}
}

func (r *demoRun) delivers(datapath string, events uint64) (report demo.Report) {
	r.t.Helper()
	r.end(0, "")
	err := json.Unmarshal(r.stdout.Bytes(), &report)
	if err != nil || report.Datapath != datapath || report.Sent != events || report.Delivered != events ||
		report.Scored != events || report.Lost+report.Duplicates+report.Reordered+report.Corrupt > 0 ||
		report.Journal == nil || !report.Journal.Matches || report.Journal.Events != events {
		r.t.Fatalf("want %d events over %s, got %s (%v)", events, datapath, &r.stdout, err)
	}
	return report
}

// sequencer waits for the demo's child, and returns its process id.
func (r *demoRun) sequencer() int {
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", r.Process.Pid))
		for _, list := range lists {
			children, _ := os.ReadFile(list)
			child := strings.TrimSpace(string(children))
			arguments, _ := os.ReadFile("/proc/" + child + "/cmdline")
			if pid, err := strconv.Atoi(child); err == nil && bytes.Contains(arguments, []byte("\x00serve\x00")) {
				return pid
			}
		}
	}
	r.t.Fatal("the demo started no sequencer")
	return 0
}

func TestDemoAndGen(t *testing.T) {
	program := testenv.Build(t, openTempDir(t))
	const load = " --clients 10 --events 5000 --gap 50us"

	t.Run("two demos at once on UDP", func(t *testing.T) {
		first := newDemoRun(t, program, "demo --json --datapath udp --delay 2ms"+load).begin()
		second := newDemoRun(t, program, "demo --datapath udp --load burst --pack 4 --payload 1200"+load).begin()
		// Paths that differ by milliseconds leave arrival order far behind, on any machine.
		if scores := first.delivers("udp", 5000).RAS; scores.Tommy <= scores.FIFO {
			t.Errorf("no fairer than arrival order: %+v", scores)
		}
		second.end(0, "")
		if page := second.stdout.String(); !strings.Contains(page, "5000 of 5000") || strings.Contains(page, "\x1b") {
			t.Errorf("summary:\n%s", page)
		}
	})
	t.Run("root gets AF_XDP", func(t *testing.T) {
		testenv.Root(t)
		report := newDemoRun(t, program, "demo --json"+load).begin().delivers("af_xdp", 5000)
		if !strings.HasPrefix(report.Generator.Mode, "af_xdp") {
			t.Errorf("the generator used %s", report.Generator.Mode)
		}
	})
	t.Run("anyone else gets UDP and is told", func(t *testing.T) {
		run := newDemoRun(t, program, "demo --json"+load).unprivileged()
		if note := run.begin().delivers("udp", 5000).Note; !strings.Contains(note, "UDP on loopback") {
			t.Errorf("note: %q", note)
		}
	})
	t.Run("root without capabilities is told the way out", func(t *testing.T) {
		testenv.Root(t)
		newDemoRun(t, testenv.Tool(t, "setpriv"), "--bounding-set=-all --inh-caps=-all "+program+" demo").
			begin().end(1, "--datapath udp")
	})
	t.Run("an interrupt leaves nothing behind", func(t *testing.T) {
		run := newDemoRun(t, program, "demo --clients 10 --gap 1ms").begin()
		sequencer := run.sequencer()
		_ = run.Process.Signal(os.Interrupt)
		run.end(1, "interrupted")
		if syscall.Kill(sequencer, 0) == nil {
			t.Error("the sequencer still runs")
		}
	})
	t.Run("a dead sequencer fails the demo", func(t *testing.T) {
		run := newDemoRun(t, program, "demo --datapath udp --clients 10 --gap 1ms").begin()
		_ = syscall.Kill(run.sequencer(), syscall.SIGKILL)
		run.end(1, "killed")
	})
	t.Run("drills", func(t *testing.T) { testDrills(t, program) })
	t.Run("replicas", func(t *testing.T) { testReplicas(t, program) })
	t.Run("bad flags are refused", func(t *testing.T) {
		newDemoRun(t, program, "demo --clients 0").begin().end(1, "--clients is 0; use a value from 1 to 1024")
		newDemoRun(t, program, "demo --loss 5").begin().end(1, "--loss is 5; use a value from 0 to 0.25")
		newDemoRun(t, program, "demo --replicas 8").begin().end(1, "--replicas is 8; use a value from 1 to 7")
		newDemoRun(t, program, "gen --datapath dpdk").begin().end(1, "use udp or af_xdp")
	})
	t.Run("gen runs twice against one sequencer", func(t *testing.T) { testGenTwice(t, program, load) })
}

func testGenTwice(t *testing.T, program, load string) {
	serve := newDemoRun(t, program, "serve --listen 127.0.0.1:0 --probe-listen 127.0.0.1:0 "+
		"--rerequest-listen 127.0.0.1:0 --http 127.0.0.1:0 --feed 239.78.0.1:7499 --journal=")
	serve.Stdout = nil
	announcements, err := serve.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	serve.begin()
	var ready struct{ Listen string }
	if line, _ := bufio.NewReader(announcements).ReadBytes('\n'); json.Unmarshal(line, &ready) != nil {
		t.Fatalf("serve printed %q", line)
	}
	for _, seed := range []string{"1", "2"} {
		run := newDemoRun(t, program, "gen --json --seed "+seed+" --server "+ready.Listen+load).begin()
		run.end(0, "")
		var report gen.Report
		if err := json.Unmarshal(run.stdout.Bytes(), &report); err != nil || report.Sent != 5000 || report.Acknowledged != 5000 {
			t.Errorf("seed %s: %s (%v)", seed, &run.stdout, err)
		}
	}
	_ = serve.Process.Signal(syscall.SIGTERM)
	serve.end(0, "")
}
