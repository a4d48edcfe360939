//go:build compat

// Package compat checks today's code against each release, which it builds from git history.
// Whatever a release offered must still be there and mean the same; additions pass.
package compat

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/tommy/internal/lab/testenv"
)

// releases holds the commit or tag of each release, one a line.
var releases = []string{
	"ef80aea",
}

// patience bounds each wait. Only a failing test uses it up.
const patience = time.Minute

// version is a source tree and the program built from it.
type version struct {
	name, source, program string
}

var (
	scratch  string // holds the releases' sources, and every program
	building sync.Mutex
	built    = map[string]version{}
)

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "compat"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// eachRelease runs a check once for each release.
func eachRelease(t *testing.T, check func(t *testing.T, old, today version)) {
	t.Parallel()
	testenv.Tool(t, "git")
	root, err := filepath.Abs("../../..")
	must(t, err)
	for _, release := range releases {
		t.Run(release, func(t *testing.T) {
			if exec.Command("git", "-C", root, "cat-file", "-e", release+"^{commit}").Run() != nil {
				testenv.Missing(t, "needs the git history, with "+release+" in it")
			}
			check(t, build(t, root, release), build(t, root, "today"))
		})
	}
}

// build compiles a release, or the working tree as "today", the first time that it is asked for.
func build(t *testing.T, root, name string) version {
	building.Lock()
	defer building.Unlock()
	if v, done := built[name]; done {
		return v
	}
	v := version{name, root, filepath.Join(scratch, "tommy-"+name)}
	if name != "today" {
		v.source = filepath.Join(scratch, name)
		_, err := execute(t.Context(), root, "git", "archive", "--prefix", name+"/", "--output", v.source+".tar", name)
		must(t, err)
		_, err = execute(t.Context(), scratch, "tar", "-xf", v.source+".tar")
		must(t, err)
	}
	_, err := execute(t.Context(), v.source, "go", "build", "-buildvcs=false", "-o", v.program, "./cmd/tommy")
	must(t, err)
	built[name] = v
	return v
}

// try runs a tommy command in a folder, to its end.
func (v version) try(t *testing.T, dir string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	return execute(ctx, dir, v.program, args...)
}

// run is try for a command that must succeed.
func (v version) run(t *testing.T, dir string, args ...string) string {
	t.Helper()
	output, err := v.try(t, dir, args...)
	must(t, err)
	return output
}

// execute returns a program's standard output. An error includes its standard error.
func execute(ctx context.Context, dir, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %s: %w: %s", filepath.Base(program), strings.Join(args, " "), err, &stderr)
	}
	return string(output), err
}

// facts is what a version offers: each thing's name, and what must stay the same about it.
type facts map[string]string

// keptBy reports each fact that has gone or changed.
func (old facts) keptBy(t *testing.T, today facts) {
	t.Helper()
	if len(old) == 0 {
		t.Error("found nothing in the release to compare with")
	}
	for _, name := range slices.Sorted(maps.Keys(old)) {
		if now, kept := today[name]; !kept {
			t.Errorf("%s has gone", name)
		} else if now != old[name] {
			t.Errorf("%s was %s, and is now %s", name, old[name], now)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
