package clustertest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/store/cluster"
)

const (
	patience    = 30 * time.Second
	feedAddress = "239.77.0.6:7410"
	spare       = 4 // the replica that is not among the founders
	xdpReplica  = 2
)

var (
	founders = []int{1, 2, 3}
	skews    = map[int]string{1: "3s", 2: "-4s", 3: "9s", spare: "-11s"}
	binary   string
)

var build = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-buildvcs=false", "-o", binary, "example.com/tommy/cmd/tommy").CombinedOutput()
})

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "clustertest")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "tommy")
	m.Run()
}

// site is a switched network with a host for each replica, and one for all the clients.
type site struct {
	*testing.T
	dir     string
	hosts   []*netlab.Host // by replica; the clients are on 0
	journal string         // settings
	running map[int]*process
	load    *load
}

type process struct {
	*exec.Cmd
	ended chan struct{}
}

func newSite(t *testing.T, journal string) *site {
	testenv.Root(t)
	t.Parallel()
	if output, err := build(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	s := &site{T: t, dir: t.TempDir(), journal: journal, running: map[int]*process{}}
	lab, err := netlab.NewSwitched(spare + 1)
	s.must(err)
	s.hosts = lab.Hosts
	t.Cleanup(func() {
		s.must(lab.Close())
		for _, p := range s.running {
			<-p.ended
		}
		for replica := 1; replica <= spare && t.Failed(); replica++ {
			log := s.log(replica)
			t.Logf("replica %d:\n%s", replica, log[max(0, len(log)-3000):])
		}
	})
	s.tommy("keygen", fmt.Sprint("1-", clients), "--replicas", fmt.Sprint(spare))
	return s
}

// newCluster founds a cluster and puts it under load.
func newCluster(t *testing.T, journal string) *site {
	s := newSite(t, journal)
	s.start(founders...)
	s.startLoad("")
	s.check()
	return s
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// await polls until there is no obstacle left.
func (s *site) await(obstacle func() error) {
	s.Helper()
	deadline := time.Now().Add(patience)
	for err := obstacle(); err != nil; err = obstacle() {
		if time.Now().After(deadline) {
			s.Fatalf("after %v: %v", patience, err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// scenario runs a fault on the shared cluster, and then checks every promise.
func (s *site) scenario(name string, inShort bool, fault func()) {
	if s.Failed() || testing.Short() && !inShort {
		return
	}
	parent := s.T
	defer func() { s.T = parent }()
	parent.Run(name, func(t *testing.T) {
		s.T = t
		s.progress()
		fault()
		s.check()
	})
}

func (s *site) path(format string, args ...any) string {
	return filepath.Join(s.dir, fmt.Sprintf(format, args...))
}

func (s *site) address(replica, port int) string {
	return fmt.Sprintf("%s:%d", s.hosts[replica].IPv4, port)
}

func (s *site) peer(replica int) string {
	return fmt.Sprintf("%d=%s", replica, s.address(replica, 7404))
}

func (s *site) membership(replica int) []string {
	flags := []string{"--keys", "keys", "--replica", fmt.Sprint(replica)}
	for peer := 1; peer <= max(replica, len(founders)); peer++ {
		flags = append(flags, "--peer", s.peer(peer))
	}
	return flags
}

func (s *site) start(replicas ...int) {
	for _, replica := range replicas {
		s.serve(replica, s.membership(replica)...)
	}
}

// serve starts a server on a replica's host. The limits are wide, so that a busy machine makes
// no event late or uncertain, and a flag is the cluster's fault.
func (s *site) serve(replica int, flags ...string) {
	settings := s.path("%d.toml", replica)
	s.must(os.WriteFile(settings, []byte(`ordering = {max_hold = "10s", max_future = "1s", restart_grace = "10s"}
clocks = {max_uncertainty = "20ms"}
journal = {`+s.journal+"}\n"), 0o600))
	if replica == xdpReplica {
		flags = append(flags, "--datapath", "af_xdp")
	}
	log, err := os.OpenFile(s.path("%d.log", replica), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	s.must(err)
	defer log.Close()
	p := &process{exec.Command(binary, append([]string{
		"serve", "--config", settings, "--listen", s.address(replica, 7400), "--journal", s.path("journal%d", replica),
		"--feed", feedAddress, "--rerequest-allow", s.hosts[0].IPv4.String() + "/32", "--drill-clock-skew=" + skews[replica],
	}, flags...)...), make(chan struct{})}
	p.Dir, p.Stderr = s.dir, log
	s.must(s.hosts[replica].Start(p.Cmd))
	s.running[replica] = p
	go func() {
		_ = p.Wait() // its state is looked at
		close(p.ended)
	}()
}

func (s *site) signal(signal syscall.Signal, replicas ...int) {
	s.Helper()
	for _, replica := range replicas {
		s.must(s.running[replica].Process.Signal(signal))
	}
}

func (s *site) stop(signal syscall.Signal, replicas ...int) {
	s.Helper()
	s.signal(signal, replicas...)
	for _, replica := range replicas {
		p := s.running[replica]
		s.await(func() error { return unless(p.hasEnded(), "replica %d still runs", replica) })
		if delete(s.running, replica); signal == syscall.SIGTERM && !p.ProcessState.Success() {
			s.Fatalf("replica %d ended with %v", replica, p.ProcessState)
		}
	}
}

func (p *process) hasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

func (s *site) log(replica int) string {
	log, _ := os.ReadFile(s.path("%d.log", replica)) // empty if it never ran
	return string(log)
}

// execute runs a command on a host to its end.
func (s *site) execute(host int, name string, args ...string) ([]byte, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, &stdout, &stderr
	if err := s.hosts[host].Do(cmd.Run); err != nil {
		return stdout.Bytes(), fmt.Errorf("%s: %w: %s", strings.Join(args, " "), err, &stderr)
	}
	return stdout.Bytes(), nil
}

func (s *site) tommy(args ...string) {
	s.Helper()
	_, err := s.execute(0, binary, args...)
	s.must(err)
}

func (s *site) operate(args ...string) ([]byte, error) {
	return s.execute(0, binary, append(append([]string{"cluster"}, args...), s.membership(1)...)...)
}

// request repeats an operator's command until it works; an election may get in its way.
func (s *site) request(args ...string) {
	s.Helper()
	s.await(func() error {
		_, err := s.operate(args...)
		return err
	})
}

func (s *site) refused(because string, args ...string) {
	s.Helper()
	s.await(func() error {
		_, err := s.operate(args...)
		if err == nil {
			s.Fatalf("%v was not refused", args)
		}
		return unless(strings.Contains(err.Error(), because), "want %q in %v", because, err)
	})
}

// leader waits until the members are just the running replicas, and all vote and follow one leader.
func (s *site) leader() (replica int) {
	s.Helper()
	s.await(func() error {
		for replica, p := range s.running {
			s.must(unless(!p.hasEnded(), "replica %d has ended by itself", replica))
		}
		var overview cluster.Overview
		output, err := s.operate("status", "--json")
		if err := errors.Join(err, json.Unmarshal(output, &overview)); err != nil {
			return err
		}
		leader, err := overview.Leader()
		replica = leader.Replica
		settled := err == nil && len(leader.Members) == len(s.running)
		for _, member := range leader.Members {
			settled = settled && member.Voter && s.running[member.Replica] != nil
		}
		for _, seen := range overview {
			settled = settled && (s.running[seen.Replica] == nil || seen.Leader == replica)
		}
		return unless(settled, "the cluster has not settled: %s", output)
	})
	return replica
}

func (s *site) followers() (followers []int) {
	leader := s.leader()
	for replica := 1; replica <= spare; replica++ {
		if replica != leader && s.running[replica] != nil {
			followers = append(followers, replica)
		}
	}
	return followers
}

func (s *site) lead(replica int) {
	s.Helper()
	s.await(func() error {
		_, err := s.operate("transfer", fmt.Sprint(replica))
		return unless(s.leader() == replica, "replica %d does not lead: %v", replica, err)
	})
}

// cut has some hosts drop what they get from a replica, what they send to it, or both. The rules
// are not on the replica's own host, where AF_XDP would pass them by.
func (s *site) cut(replica int, from, to bool, hosts ...int) (heal func()) {
	nft, rules := testenv.Tool(s, "nft"), "add table ip cut"
	for hook, match := range map[string]string{"input": "saddr", "output": "daddr"} {
		if hook == "input" && from || hook == "output" && to {
			rules += fmt.Sprintf("; add chain ip cut %[1]s { type filter hook %[1]s priority 0; }; add rule ip cut %[1]s ip %s %s drop", hook, match, s.hosts[replica].IPv4)
		}
	}
	apply := func(rules string) {
		for _, host := range hosts {
			_, err := s.execute(host, nft, rules)
			s.must(err)
		}
	}
	apply(rules)
	return func() { apply("delete table ip cut") }
}
