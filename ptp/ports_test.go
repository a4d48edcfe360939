package ptp

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
	"example.com/tommy/internal/protocol/pdelay"
)

// portLab is a Prober on a given port and a Responder, in two namespaces.
type portLab struct {
	*Prober
	t         *testing.T
	responder *Responder
	hosts     []*netlab.Host
}

func newPortLab(t *testing.T, port uint16) *portLab {
	testenv.Root(t)
	lab, err := netlab.NewPair(1)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { lab.Close() })
	l := &portLab{t: t, hosts: lab.Hosts}
	l.inside(0, func() (err error) {
		l.Prober, err = Listen(ProberConfig{Listen: netip.AddrPortFrom(l.hosts[0].IPv4, port), Interval: quickly})
		return err
	})
	t.Cleanup(func() { l.Close() })
	l.inside(1, func() (err error) {
		l.responder, err = Respond(ResponderConfig{Listen: netip.AddrPortFrom(l.hosts[1].IPv4, 0)})
		return err
	})
	t.Cleanup(func() { l.responder.Close() })
	return l
}

func (l *portLab) inside(host int, work func() error) {
	l.t.Helper()
	if err := l.hosts[host].Do(work); err != nil {
		l.t.Fatal(err)
	}
}

// filter replaces a host's firewall with one rule.
func (l *portLab) filter(host int, hook, rule string) {
	l.t.Helper()
	nft := exec.Command(testenv.Tool(l.t, "nft"), "-f", "-")
	nft.Stdin = strings.NewReader(fmt.Sprintf("table inet t\ndelete table inet t\ntable inet t {\nchain c {\ntype filter hook %s priority 0\n%s\n}\n}\n", hook, rule))
	if err := l.hosts[host].Start(nft); err != nil {
		l.t.Fatal(err)
	}
	if err := nft.Wait(); err != nil {
		l.t.Fatalf("nft refused %q: %v", rule, err)
	}
}

// exchange waits for so many more exchanges, and returns how many ports the last of them used.
func (l *portLab) exchange(more uint64) int {
	l.t.Helper()
	target := l.Counters()["exchanges"] + more
	eventually(l.t, "probing goes on", func() bool { return l.Counters()["exchanges"] >= target })
	l.end.Mu.Lock()
	defer l.end.Mu.Unlock()
	used := map[uint8]bool{}
	for _, x := range l.peers[7].estimator.paths.recent {
		used[x.port] = true
	}
	return len(used)
}

func (l *portLab) connect() {
	connect(l.Prober, l.responder, Identity{Client: 7, Session: 9, Key: testKey})
}

func TestProbesUseThePortsThatAreAnswered(t *testing.T) {
	t.Parallel()
	l := newPortLab(t, 7401)
	l.connect()
	if used := l.exchange(300); used < Ports*3/4 {
		t.Errorf("an open network is probed from %d ports", used)
	}
	l.filter(1, "input", "udp sport != 7401 drop")
	if used, lost := l.exchange(portMemory+maxInFlight), l.Counters()["lost"]; used != 1 || lost == 0 || lost > 4*maxSilence {
		t.Errorf("after the firewall closed, %d ports are in use and %d probes were lost", used, lost)
	}
	l.filter(1, "input", "")
	eventually(t, "the extra ports are in use again", func() bool { return l.exchange(1) > Ports/4 })
	l.Remove(7)
	for i, port := range l.ports {
		if port.awaited != 0 {
			t.Errorf("port %d still awaits %d replies", i, port.awaited)
		}
	}
}

func TestAFirewallThatPassesOnePortCostsNoProbe(t *testing.T) {
	t.Parallel()
	for host, hook := range []string{"output", "input"} {
		t.Run(hook, func(t *testing.T) {
			t.Parallel()
			l := newPortLab(t, 7401)
			l.filter(host, hook, "udp sport != 7401 drop")
			l.connect()
			used, counts := l.exchange(200), l.Counters()
			// A starved responder can make a few probes late, which count as lost too.
			late := counts["late"]
			if used != 1 || counts["lost"] > late || counts["send_errors"] > 0 || counts["closed_port"] == 0 || counts["closed_port"] > restDoublings {
				t.Errorf("%d ports are in use, with %v", used, counts)
			}
		})
	}
}

func TestPort319IsUsedAlone(t *testing.T) {
	t.Parallel()
	l := newPortLab(t, 319)
	l.connect()
	if used := l.exchange(50); used != 1 || len(l.ports) != 1 {
		t.Errorf("%d ports are open, and %d in use", len(l.ports), used)
	}
}

func TestSinglePortsThatGoUnansweredAreGivenUp(t *testing.T) {
	var r reachability
	w, lost := newWorld(1, fabric), 0
	for range reopenEvery {
		if port, _ := r.next(w.Estimator, Ports); port%8 == 3 {
			lost++
		} else {
			r.answered(port)
			w.AddFrom(port, w.exchange())
		}
		w.now += int64(defaultInterval)
	}
	if !r.open || lost != 2*Ports/8 {
		t.Errorf("%d probes went to the 8 dead ports; the others are in use: %v", lost, r.open)
	}
}

// The client is played by the test, which adds to each direction a detour that depends on the port.
// No port is short both ways, so each alone would put the clock 1 ms out.
func TestLiveProbesCombineUnequalPaths(t *testing.T) {
	t.Parallel()
	const detour = 2 * time.Millisecond
	p, client := startProber(t, ProberConfig{Interval: quickly}), newPlainEnd(t)
	p.Add(client.peer())
	data := make([]byte, pdelay.Size)
	eventually(t, "the clock is known within 200 µs", func() bool {
		_ = client.SetReadDeadline(time.Now().Add(20 * time.Second))
		_, from, err := client.ReadFromUDPAddrPort(data)
		arrived := clock.Now()
		m, malformed := pdelay.Parse(data)
		if err != nil || malformed != nil {
			t.Fatal(err, malformed)
		}
		out, back := int64(detour), int64(0)
		if from != p.LocalAddr() && from.Port()%4 == 0 {
			out, back = back, out
		}
		time.Sleep(detour)
		response, followUp := m, m
		response.Type, response.Time = pdelay.Response, arrived+out
		followUp.Type, followUp.Time = pdelay.FollowUp, clock.Now()-back
		client.send(from, sealed(response, testKey), sealed(followUp, testKey))
		e, now := p.Estimates(nil)[0], clock.Now()
		return e.Usable && time.Duration(e.Delay) < detour/8 && time.Duration(miss(e, now, now)).Abs() < detour/10
	})
}
