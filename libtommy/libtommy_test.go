package main_test

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shell runs a script with $1 set to dir, and returns what it printed.
func shell(t testing.TB, dir, script string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script, "sh", dir)
	cmd.Env = append(os.Environ(), "PKG_CONFIG_PATH="+dir+"/lib/pkgconfig")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

// install makes the targets, with a new folder as their prefix, and returns that folder.
func install(t testing.TB, targets string) string {
	for _, tool := range []string{"make", "cc", "pkg-config"} {
		testenv.Tool(t, tool)
	}
	dir := t.TempDir()
	shell(t, dir, `make -C .. `+targets+` BIN="$1/bin" DIST="$1" PREFIX="$1" VERSION=1.2.3`)
	return dir
}

// compileFlags builds a program against the installed library, as a user would.
const compileFlags = ` -O2 -pedantic -Wall -Wextra -Werror -pthread $(pkg-config --cflags --libs tommy) -Wl,-rpath,"$1/lib"`

// serve starts a sequencer on loopback. Its limits are wide, since the machine may be busy.
func serve(t testing.TB, dir string) (r *rig.Rig, server *rig.Server, soup string) {
	check(t, os.WriteFile(dir+"/users", []byte("engine:secret\n"), 0o600))
	r, err := rig.New(rig.Config{Program: testenv.Build(t, dir), Servers: 1, Clients: 7, Settings: `
		clocks.max_uncertainty = "50ms"
		ordering.max_hold = "250ms"
		soup.credentials = "` + dir + `/users"`})
	check(t, err)
	t.Cleanup(func() { check(t, r.Close()) })
	address, err := rig.FreeAddress(r.Client)
	check(t, err)
	server, soup = r.Servers[0], address.String()
	server.Flags = []string{"--soup-listen", soup}
	check(t, rig.Start(t.Context(), server))
	return r, server, soup
}

func TestLibrary(t *testing.T) {
	testenv.Tool(t, "c++")
	testenv.Tool(t, "dpkg-deb")
	dir := install(t, "install-libtommy deb-libtommy")
	shell(t, dir, `cc -std=c99 -o "$1/c" testdata/cases.c`+compileFlags+`
		c++ -std=c++11 -o "$1/c++" -x c++ testdata/cases.c`+compileFlags)

	t.Run("exports the header's functions and no more", func(t *testing.T) {
		header, err := os.ReadFile("tommy.h")
		check(t, err)
		var want []string
		for _, match := range regexp.MustCompile(`(?m)^\w.*?(tommy_\w+)\(`).FindAllSubmatch(header, -1) {
			want = append(want, string(match[1]))
		}
		slices.Sort(want)
		got := strings.Fields(shell(t, dir, `nm -D --defined-only -j "$1/lib/libtommy.so" | grep -vx TOMMY_1 | cut -d@ -f1`))
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		shell(t, dir, `objdump -p "$1/c" | grep 'NEEDED *libtommy\.so\.1$'; pkg-config --exact-version 1.2.3 tommy`)
	})

	t.Run("a program builds against the Debian packages", func(t *testing.T) {
		shell(t, dir, `for deb in "$1"/libtommy*_1.2.3_*.deb; do dpkg-deb -x "$deb" "$1/root"; done
			dpkg-deb -f "$1"/libtommy-dev_*.deb Depends | grep -Fx 'libtommy1 (= 1.2.3)'
			dpkg-deb -f "$1"/libtommy1_*.deb Depends | grep -x 'libc6 (>= 2\.[0-9]*)'
			export PKG_CONFIG_PATH="$1/root/usr/lib/$(cc -print-multiarch)/pkgconfig" PKG_CONFIG_SYSROOT_DIR="$1/root"
			cc -o "$1/packaged" testdata/bench.c $(pkg-config --cflags --libs tommy)`)
	})

	r, server, soup := serve(t, dir)
	for _, c := range []struct {
		program, name string
		step          func() error // what the case hands over
	}{
		{"c", "round_trip", nil},
		{"c++", "outcomes", func() error {
			_, err := r.Run(t.Context(), r.Client, r.Program, "clients", "suspend", "2", "--journal", string(server.Journal))
			return err
		}},
		{"c", "bad_arguments", nil},
		{"c++", "closing", nil},
		{"c", "over_tcp", nil},
		{"c++", "holding", nil},
		{"c", "fork_and_signal", nil},
		{"c", "dead_sequencer", func() error { server.Kill(); return nil }},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Setenv("MALLOC_PERTURB_", "165") // so that a read of freed memory shows
			t.Setenv("GOGC", "1")              // and a pointer that Go must not see
			p, err := r.Spawn(r.Client, dir+"/"+c.program, c.name, server.Listen.String(), r.Feeds[0].String(), server.Rerequest.String(), r.Keys, soup)
			check(t, err)
			if _, err := p.Stdout.ReadString('\n'); err == nil {
				check(t, c.step())
				fmt.Fprintln(p.Stdin)
			}
			check(t, p.Wait())
		})
	}
}

// BenchmarkSend compares tommy_send with Sender.Send. A C program and this one take turns to send
// bursts of 64-byte events to one sequencer. Each figure is the median burst's time for one send.
func BenchmarkSend(b *testing.B) {
	dir := install(b, "install-libtommy")
	shell(b, dir, `cc -o "$1/bench" testdata/bench.c`+compileFlags)
	r, server, _ := serve(b, dir)
	program, err := r.Spawn(r.Client, dir+"/bench", server.Listen.String(), r.Keys+"/2.key")
	check(b, err)
	sender, err := client.Dial(b.Context(), client.SenderConfig{Sequencers: r.Sequencers(), Client: 1, KeyFile: r.Keys + "/1.key"})
	check(b, err)
	defer sender.Close()

	const burstsInTurn = 20
	for name, sends := range map[string]int{"alone": 1, "alone-on-own-thread": 1, "burst": 16} {
		b.Run(name, func(b *testing.B) {
			// A free goroutine resumes on the thread that has just read the Ack. A C caller is woken on its own.
			if name == "alone-on-own-thread" {
				runtime.LockOSThread()
				defer runtime.UnlockOSThread()
			}
			var fromGo, fromC []time.Duration
			ctx, payload := b.Context(), make([]byte, 64)
			for b.Loop() {
				for range burstsInTurn {
					began := time.Now()
					for range sends {
						if _, err := sender.Send(ctx, payload); err != nil {
							b.Fatal(err)
						}
					}
					fromGo = append(fromGo, time.Since(began))
					check(b, sender.Flush(ctx))
				}
				fmt.Fprintln(program.Stdin, burstsInTurn, sends)
				for range burstsInTurn {
					var took time.Duration
					if _, err := fmt.Fscanln(program.Stdout, &took); err != nil {
						b.Fatal(err, program.Log.String())
					}
					fromC = append(fromC, took)
				}
			}
			median := func(bursts []time.Duration) float64 {
				slices.Sort(bursts)
				return float64(bursts[len(bursts)/2]) / float64(sends)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(fromGo), "Go-ns/send")
			b.ReportMetric(median(fromC), "C-ns/send")
			b.ReportMetric(median(fromC)-median(fromGo), "extra-ns/send")
		})
	}
}
