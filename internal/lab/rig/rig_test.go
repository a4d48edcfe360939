package rig_test

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/lab/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRig(t *testing.T) {
	program := testenv.Build(t, t.TempDir())
	for name, config := range map[string]rig.Config{
		"one server on loopback":   {Servers: 1},
		"replicas on loopback":     {Servers: 3},
		"one server in namespaces": {Servers: 1, Namespaces: true, Datapath: "af_xdp"},
		"replicas in namespaces":   {Servers: 3, Namespaces: true},
	} {
		t.Run(name, func(t *testing.T) {
			if config.Namespaces {
				testenv.Root(t)
			}
			config.Program, config.Clients = program, 2
			testRestart(t, config)
		})
	}
	t.Run("a server that cannot start gives its reason", func(t *testing.T) {
		r, err := rig.New(rig.Config{Program: program, Servers: 1, Settings: "no_such_key = 1"})
		must(t, err)
		defer r.Close()
		if err := rig.Start(t.Context(), r.Servers...); err == nil || !strings.Contains(err.Error(), "no_such_key") {
			t.Errorf("got %v", err)
		}
	})
}

// testRestart loads the servers, kills one, and finds its ports and the events again.
func testRestart(t *testing.T, config rig.Config) {
	const events = 200
	r, err := rig.New(config)
	must(t, err)
	defer r.Close()
	must(t, rig.Start(t.Context(), r.Servers...))
	output, err := r.Generate(t.Context(), "--clients", "2", "--events", "200")
	must(t, err)
	var report struct{ Acknowledged int }
	if must(t, json.Unmarshal(output, &report)); report.Acknowledged != events {
		t.Fatalf("gen printed %s", output)
	}

	s := r.Servers[0]
	if config.Servers > 1 {
		s, err = r.Leader(t.Context())
		must(t, err)
	}
	before := s.Info
	s.Kill()
	if s.Died() || s.Stop() != nil {
		t.Error("a kill counts as a failure")
	}
	must(t, rig.Start(t.Context(), s))
	status, err := s.Status()
	must(t, err)
	metrics, err := s.Metrics()
	must(t, err)
	if s.Listen != before.Listen || s.Rerequest != before.Rerequest || status.Mode != s.Mode || metrics["process_resident_memory_bytes"] == 0 {
		t.Errorf("was %+v, is %+v with status %+v and metrics %v", before, s.Info, status, metrics)
	}
	subscriber, err := r.Subscribe(client.SubscriberConfig{From: 1})
	must(t, err)
	for seen := 0; seen < events; {
		batch, err := subscriber.Next(t.Context())
		must(t, err)
		seen += len(batch.Events)
	}

	must(t, rig.Stop(r.Servers...))
	must(t, r.Close())
	if _, err := os.Stat(r.Dir); err == nil {
		t.Error("the folder is left behind")
	}
}
