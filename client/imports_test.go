package client_test

import (
	"os/exec"
	"strings"
	"testing"
)

func TestGatewaysImportNoServerDependencies(t *testing.T) {
	imports, err := exec.Command("go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, heavy := range []string{"cilium/ebpf", "/raft", "prometheus", "tommy/core", "tommy/ptp", "tommy/dataplane"} {
		if strings.Contains(string(imports), heavy) {
			t.Errorf("package client pulls in %s", heavy)
		}
	}
}
