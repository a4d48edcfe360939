// Package testenv lets a test say what it needs from the machine. An unmet need skips the
// test for users and fails it in CI, where a skip would hide that nothing ran.
package testenv

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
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

// Feature ends the test if err, from setting up a kernel feature such as bonding, is not nil. A
// kernel that lacks the feature skips the test even in CI, which runs it under make test-kernels.
func Feature(t testing.TB, name string, err error) {
	t.Helper()
	// An unknown kind of link gives the first, and of queueing discipline the second.
	if errors.Is(err, syscall.EOPNOTSUPP) || errors.Is(err, syscall.ENOENT) {
		t.Skipf("this kernel lacks %s (%v); make test-kernels runs this test", name, err)
	}
	if err != nil {
		t.Fatalf("set up %s: %v", name, err)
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
	if program := os.Getenv("TOMMY_PROGRAM"); program != "" { // an emulated guest has no compiler
		return program
	}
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
