package certs

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func issued(t *testing.T, replicas ...int) (dir string) {
	dir = t.TempDir()
	if _, err := Issue(dir, replicas); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestLaterReplicaSharesTheAuthority(t *testing.T) {
	dir := issued(t, 1)
	if paths, err := Issue(dir, []int{2}); err != nil || len(paths) != 1 {
		t.Fatalf("made %v, %v", paths, err)
	}
	for _, replica := range []int{1, 2} {
		if _, err := Load(dir, replica); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{issuerFile, "replica-1.pem", "replica-2.pem"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is not private: %v, %v", name, info, err)
		}
	}
	if public, err := os.ReadFile(filepath.Join(dir, authorityFile)); err != nil || strings.Contains(string(public), "PRIVATE") {
		t.Errorf("%s is missing or holds a key: %v", authorityFile, err)
	}
}

func TestMistakesNameTheirFix(t *testing.T) {
	dir, other := issued(t, 1, 2), issued(t, 3)
	for from, to := range map[string]int{replicaPath(other, 3): 3, replicaPath(dir, 2): 4, filepath.Join(dir, issuerFile): 9} {
		if err := os.Rename(from, replicaPath(dir, to)); err != nil {
			t.Fatal(err)
		}
	}
	wants := func(fix string, err error) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), fix) {
			t.Errorf("got %v, want %q", err, fix)
		}
	}
	for replica, fix := range map[int]string{2: "copy ca.pem and replica-2.pem", 3: "that was made with it", 4: "not replica-4"} {
		_, err := Load(dir, replica)
		wants(fix, err)
	}
	for replica, fix := range map[int]string{1: "never overwritten", 5: "where the authority's private key is kept"} {
		_, err := Issue(dir, []int{replica})
		wants(fix, err)
	}
}
