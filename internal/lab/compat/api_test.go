//go:build compat

package compat

import (
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func TestGoAPI(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) {
		for _, change := range apidiff.ModuleChanges(publicAPI(t, old), publicAPI(t, today)).Changes {
			if !change.Compatible {
				t.Error(change.Message)
			}
		}
	})
}

// publicAPI loads the packages that another module can import.
func publicAPI(t *testing.T, v version) *apidiff.Module {
	config := &packages.Config{Dir: v.source, Mode: packages.NeedName, BuildFlags: []string{"-buildvcs=false"}}
	all, err := packages.Load(config, "./...")
	must(t, err)
	var public []string
	for _, p := range all {
		if p.Name != "main" && !strings.Contains(p.PkgPath+"/", "/internal/") {
			public = append(public, p.PkgPath)
		}
	}
	config.Mode |= packages.NeedTypes
	loaded, err := packages.Load(config, public...)
	must(t, err)
	if len(public) == 0 || packages.PrintErrors(loaded) > 0 {
		t.Fatalf("cannot load the public packages of %s: %v", v.name, public)
	}
	module := &apidiff.Module{Path: "example.com/tommy"}
	for _, p := range loaded {
		module.Packages = append(module.Packages, p.Types)
	}
	return module
}
