package demo

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/client"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/protocol/mold"
)

// stallLength is five times the default of ordering.max_hold, which the demo's sequencer keeps.
const stallLength = 500 * time.Millisecond

// Drills are the faults that a demo brings about. They combine.
type Drills struct {
	Loss  float64 // the share of datagrams lost on every path, in each direction
	Crash bool    // kill the sequencer, or the leader, halfway, and start it again
	Stall bool    // freeze one client a quarter of the way in
}

// DrillReport says what the drills did. A drill that was not asked for is nil.
type DrillReport struct {
	Loss  *LossReport  `json:"loss,omitempty"`
	Crash *CrashReport `json:"crash,omitempty"`
	Stall *StallReport `json:"stall,omitempty"`
	// Missed explains each drill whose fault did not happen, and which so proved nothing.
	Missed []string `json:"missed,omitempty"`
}

// LossReport counts the datagrams that were lost on purpose.
type LossReport struct {
	Share float64 `json:"share"`
	gen.Losses
	FeedA      uint64 `json:"feed_a"`
	FeedB      uint64 `json:"feed_b"`
	Rerequests uint64 `json:"rerequests"` // and their replies
}

// CrashReport describes the kill.
type CrashReport struct {
	Down        time.Duration `json:"down_ns"`      // from the kill until the new process was ready
	EventsAfter uint64        `json:"events_after"` // on the feed after its notice of the restart or the new leader
}

// StallReport describes the freeze, as the feed's notices tell it.
type StallReport struct {
	Client   uint16        `json:"client"`
	Length   time.Duration `json:"length_ns"`
	Excluded bool          `json:"excluded"`
	Rejoined bool          `json:"rejoined"`
}

// expectedEvents estimates the size of the load, which its duration may cut short.
func (c Config) expectedEvents() uint64 { return min(c.Events, uint64(c.Duration/max(c.Gap, 1))) }

func (c Config) faults() gen.Faults {
	faults := gen.Faults{Loss: c.Loss}
	if c.Stall {
		faults.Stall, faults.StallAt = stallLength, c.expectedEvents()/4
	}
	return faults
}

// The paths that the loss drill puts a relay on.
const (
	feedA = iota
	feedB
	rerequests
)

// throughRelay returns the address to use for a target: its own, or with loss a relay's.
func (d *demo) throughRelay(target netip.AddrPort) (netip.AddrPort, error) {
	if d.config.Loss == 0 {
		return target, nil
	}
	err := d.rig.Client.Do(func() error {
		opened, err := openRelay(d.rig.Client.IPv4, target, d.config.Loss, d.config.Random(workload.RelayStream, uint16(len(d.relays))))
		if err == nil {
			target, d.relays = opened.address(), append(d.relays, opened)
			d.rig.Defer(opened.close)
		}
		return err
	})
	return target, err
}

// notice follows the stalled client through the feed's notices. Those from before it froze do not count.
func (d *demo) notice(m client.Membership) {
	d.digest.notice(m)
	d.heard.Store(d.digest.next)
	if freeze := d.generator.Freeze(); m.Client == freeze.Client {
		d.stall.Excluded = d.stall.Excluded || m.Change == "excluded" && d.auditor.TrueTime(m.Time) >= freeze.At
		d.stall.Rejoined = d.stall.Rejoined || d.stall.Excluded && m.Change == "joined"
	}
}

// crashIsDue waits for a stall's exclusion too, since a restart's grace would hide the stall.
func (d *demo) crashIsDue() bool {
	return d.auditor.Delivered() >= d.config.expectedEvents()/2 && (!d.config.Stall || d.stall.Excluded)
}

// crash kills the sequencer, or the leader, and says when to start it again.
func (d *demo) crash(ctx context.Context) (restartDue <-chan time.Time, err error) {
	var absence time.Duration
	if d.victim = d.servers[0]; d.replicated() {
		absence = leaderAbsence
		if d.victim, err = d.rig.Leader(ctx); err != nil {
			return nil, err
		}
	}
	d.killedAt = time.Now()
	d.victim.Kill()
	return time.After(absence), nil
}

// restart starts the killed server again, on the same ports and journal.
func (d *demo) restart(ctx context.Context) error {
	if err := rig.Start(ctx, d.victim); err != nil {
		return fmt.Errorf("restart the sequencer: %w", err)
	}
	d.downtime = time.Since(d.killedAt)
	d.report.Restarts++
	return nil
}

// reportDrills compares what was asked for with what happened.
func (d *demo) reportDrills() (r DrillReport) {
	const longer = "; raise --events or --gap"
	sent := d.report.Generator
	if d.config.Loss > 0 {
		r.Loss = &LossReport{
			Share: d.config.Loss, Losses: sent.Losses,
			FeedA: d.relays[feedA].lost.Load(), FeedB: d.relays[feedB].lost.Load(),
		}
		for _, path := range d.relays[rerequests:] {
			r.Loss.Rerequests += path.lost.Load()
		}
		if sent.Losses.ToServer == 0 || sent.Losses.ToClients == 0 || r.Loss.FeedA+r.Loss.FeedB == 0 {
			r.Missed = append(r.Missed, "--loss lost nothing in some direction or on the feeds; raise it, or --events")
		}
	}
	if d.config.Crash {
		r.Crash = &CrashReport{Down: d.downtime, EventsAfter: d.digest.afterRestart}
		if r.Crash.EventsAfter == 0 {
			r.Missed = append(r.Missed, "--crash did not strike before the last event"+longer)
		}
	}
	if d.config.Stall {
		r.Stall = &d.stall
		r.Stall.Client, r.Stall.Length = d.generator.Freeze().Client, stallLength
		if !r.Stall.Rejoined {
			r.Missed = append(r.Missed, "--stall did not see a client excluded and back before the end"+longer)
		}
	}
	return r
}

// String has a line or two for each drill.
func (r DrillReport) String() string {
	var text strings.Builder
	if l := r.Loss; l != nil {
		fmt.Fprintf(&text, "  loss       %.3g%% of datagrams: %d to the sequencer, %d to clients, %d probes,\n"+
			"             %d on feed A, %d on feed B, %d of re-requests\n",
			100*l.Share, l.ToServer, l.ToClients, l.Probes, l.FeedA, l.FeedB, l.Rerequests)
	}
	if s := r.Stall; s != nil && s.Rejoined {
		fmt.Fprintf(&text, "  stall      client %d froze for %v, was excluded, and rejoined\n", s.Client, s.Length)
	}
	if c := r.Crash; c != nil && c.EventsAfter > 0 {
		fmt.Fprintf(&text, "  crash      sequencer killed, and back in %v; %d events followed\n", c.Down.Round(time.Millisecond), c.EventsAfter)
	}
	for _, missed := range r.Missed {
		fmt.Fprintf(&text, "  missed     %s\n", missed)
	}
	return text.String()
}

// readBuffer is asked for, so that a busy relay loses little beyond its share.
const readBuffer = 8 << 20

// relay passes datagrams to one target, and the target's replies to whoever sent last, and
// loses some: a bad network that needs no privileges.
type relay struct {
	conn *net.UDPConn
	lost atomic.Uint64 // datagrams that were not passed on
	done chan struct{}
}

// openRelay takes a free port on a local address, in the calling thread's network namespace.
// Each datagram, in either direction, is lost with probability loss.
func openRelay(local netip.Addr, target netip.AddrPort, loss float64, random *rand.Rand) (*relay, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, 0)))
	if err != nil {
		return nil, fmt.Errorf("open a lossy relay: %w", err)
	}
	_ = conn.SetReadBuffer(readBuffer) // a smaller one only loses more
	r := &relay{conn: conn, done: make(chan struct{})}
	go r.forward(target, func() bool { return random.Float64() < loss })
	return r, nil
}

func (r *relay) forward(target netip.AddrPort, lose func() bool) {
	defer close(r.done)
	var caller netip.AddrPort
	buffer := make([]byte, mold.MaxPacket)
	for {
		size, from, err := r.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || lose() {
			r.lost.Add(1)
			continue
		}
		to := caller
		if from != target {
			caller, to = from, target
		}
		if _, err := r.conn.WriteToUDPAddrPort(buffer[:size], to); err != nil {
			r.lost.Add(1)
		}
	}
}

// address is where to send what is meant for the target.
func (r *relay) address() netip.AddrPort { return r.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

func (r *relay) close() error {
	err := r.conn.Close()
	<-r.done
	return err
}
