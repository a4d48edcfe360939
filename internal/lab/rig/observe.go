package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/server/monitor"
	"example.com/tommy/internal/store/cluster"
)

// Get fetches a page from an address as a host sees it.
func Get(host *netlab.Host, address netip.AddrPort, path string) ([]byte, error) {
	dial := func(_ context.Context, network, address string) (conn net.Conn, err error) {
		err = host.Do(func() error { conn, err = net.Dial(network, address); return err })
		return conn, err
	}
	web := http.Client{Timeout: Patience, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true, DisableCompression: true}}
	response, err := web.Get("http://" + address.String() + path)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return body, errors.Join(err, Unless(response.StatusCode == http.StatusOK, "%s: %s", response.Status, body))
}

// Get fetches one of the server's pages, such as "/status".
func (s *Server) Get(path string) ([]byte, error) { return Get(s.Host, s.HTTP, path) }

// Status returns what 'tommy status' would show.
func (s *Server) Status() (status monitor.Status, err error) {
	page, err := s.Get("/status")
	if err == nil {
		err = json.Unmarshal(page, &status)
	}
	return status, err
}

// Metrics returns the value of each metric's first series, or for a summary its count.
func (s *Server) Metrics() (map[string]float64, error) {
	page, err := s.Get("/metrics")
	if err != nil {
		return nil, err
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(bytes.NewReader(page))
	values := map[string]float64{}
	for name, family := range families {
		m := family.GetMetric()[0]
		values[name] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetSummary().GetSampleCount())
	}
	return values, err
}

// Leader asks the replicas, as 'tommy cluster status' does, until one leads.
func (r *Rig) Leader(ctx context.Context) (*Server, error) {
	return r.AwaitCluster(ctx, "elect a leader", 20*time.Millisecond, func(cluster.Overview) bool { return true })
}

// AwaitCluster is Leader with a further goal that the replicas must meet.
func (r *Rig) AwaitCluster(ctx context.Context, goal string, interval time.Duration, met func(cluster.Overview) bool) (leader *Server, err error) {
	operator := cluster.Operator{Peers: map[int]netip.AddrPort{}}
	if operator.TLS, err = certs.Load(r.Keys, 1); err != nil {
		return nil, err
	}
	for _, s := range r.Servers {
		operator.Peers[s.Number] = s.Peer
	}
	survey := func() error {
		overview := operator.Survey()
		seen, err := overview.Leader()
		if err != nil || !met(overview) {
			return fmt.Errorf("the replicas did not %s:\n%s", goal, overview)
		}
		leader = r.Servers[seen.Replica-1]
		return nil
	}
	err = Await(ctx, Patience, interval, func() error { return r.Client.Do(survey) })
	return leader, err
}
