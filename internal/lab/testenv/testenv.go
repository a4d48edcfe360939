// Package testenv lets a test say what it needs from the machine. An unmet need skips the
// test for users and fails it in CI, where a skip would hide that nothing ran.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

const command = "example.com/tommy/cmd/tommy"

var building sync.Mutex

// Missing ends a test that cannot run here, giving the reason.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("cannot run in CI: %s", reason)
	}
	t.Skip(reason)
}

// Root ends the test unless it runs as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "needs root, for network namespaces and eBPF")
	}
}

// Tool returns the path of a program, and ends the test if it is not installed.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, "needs "+name+" on PATH")
	}
	return path
}

// Build builds the tommy program into a folder, and returns its path. Tests that share the
// folder link it only once.
func Build(t testing.TB, dir string) string {
	t.Helper()
	building.Lock()
	defer building.Unlock()
	// Reading the source folders tells go test that a cached result depends on them.
	folders, _ := exec.Command(Tool(t, "go"), "list", "-buildvcs=false", "-deps", "-f", "{{.Dir}}", command).Output() // the build reports a failure
	for folder := range strings.Lines(string(folders)) {
		_, _ = os.ReadDir(strings.TrimSpace(folder))
	}
	program := filepath.Join(dir, "tommy")
	if output, err := exec.Command(Tool(t, "go"), "build", "-buildvcs=false", "-o", program, command).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return program
}
