// Package testenv lets a test say what it needs from the machine. An unmet need skips the
// test for users and fails it in CI, where a skip would hide that nothing ran.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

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

// Build builds the tommy program into a folder, and returns its path.
func Build(t testing.TB, dir string) string {
	t.Helper()
	program := filepath.Join(dir, "tommy")
	if output, err := exec.Command(Tool(t, "go"), "build", "-buildvcs=false", "-o", program, "example.com/tommy/cmd/tommy").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return program
}
