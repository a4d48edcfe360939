//go:build compat

package compat

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"example.com/tommy/internal/lab/rig"
)

func TestMetricsAndRoutes(t *testing.T) {
	eachRelease(t, func(t *testing.T, old, today version) { served(t, old).keptBy(t, served(t, today)) })
}

// served returns the routes and metrics of a single server and of a replica, each under load.
func served(t *testing.T, v version) facts {
	f := facts{}
	for role, servers := range map[string]int{"a server's": 1, "a leader's": 3} {
		s := newSite(t, v, servers)
		if servers > 1 {
			s.lead(v, s.Servers[0])
		}
		s.startLoad(v)
		s.progress()
		s.awaitClocks(v)
		for _, route := range []string{"/", "/status", "/metrics", "/healthz", "/readyz"} {
			s.await(func() error {
				response, err := http.Get("http://" + s.Servers[0].HTTP.String() + route)
				if err != nil {
					return err
				}
				defer response.Body.Close()
				kind, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
				f[role+" route "+route] = response.Status + " " + kind
				return rig.Unless(response.StatusCode != http.StatusServiceUnavailable, "%s: %s", route, response.Status)
			})
		}
		f.addMetrics(t, role, s.Servers[0])
		s.stopLoad()
		must(t, rig.Stop(s.Servers...))
	}
	return f
}

// addMetrics adds Tommy's own metrics: their types, labels, buckets, and the values of those
// labels that do not depend on the moment.
func (f facts) addMetrics(t *testing.T, role string, server *rig.Server) {
	page, err := server.Get("/metrics")
	must(t, err)
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(bytes.NewReader(page))
	must(t, err)
	if families["tommy_client_correction_seconds"] == nil {
		t.Errorf("no client's clock is among the metrics:\n%s", page)
	}
	for name, family := range families {
		if !strings.HasPrefix(name, "tommy_") {
			continue
		}
		metric := role + " metric " + name
		f[metric] = family.GetType().String()
		for _, series := range family.GetMetric() {
			for _, label := range series.GetLabel() {
				f[metric+"{"+label.GetName()+"}"] = "a label"
				if slices.Contains([]string{"stage", "reason", "outcome"}, label.GetName()) || name == "tommy_clients" {
					f[fmt.Sprintf("%s{%s=%q}", metric, label.GetName(), label.GetValue())] = "a series"
				}
			}
			for _, bucket := range series.GetHistogram().GetBucket() {
				f[fmt.Sprintf("%s{le=%v}", metric, bucket.GetUpperBound())] = "a bucket"
			}
		}
	}
}
