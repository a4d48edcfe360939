// Command soak runs a real server under bounded load, and checks that memory stays flat, that a
// restart does not grow with the journal, and that overload does not cost throughput.
//
// As root it uses AF_XDP in namespaces of its own, and otherwise loopback UDP.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/procfs"

	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/tools/inspect"
)

func main() {
	program := flag.String("tommy", "bin/tommy", "the `program` to test")
	events := flag.Int("events", 2_000_000, "events in the short run; the long one has ten times as many")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := soak(ctx, *program, *events)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func soak(ctx context.Context, program string, events int) (err error) {
	config := rig.Config{Program: program, Servers: 1, Clients: 100, Datapath: gen.UDP, Settings: `journal.retention = "0"`}
	if os.Geteuid() == 0 {
		config.Namespaces, config.Datapath = true, gen.XDP
	}
	fmt.Println("data path:", config.Datapath)
	r := &run{ctx: ctx}
	if r.Rig, err = rig.New(config); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	r.server = r.Servers[0]
	if err := rig.Start(ctx, r.server); err != nil {
		return err
	}
	return errors.Join(r.growth(events), r.overload(1), r.overload(16), r.verify())
}

// check prints a ratio, and fails if it is on the wrong side of its bound.
func check(what string, ratio float64, relation string, bound float64) error {
	fmt.Printf("%-58s %5.2f  (must be %s %.2f)\n", what, ratio, relation, bound)
	if relation == "at most" && ratio > bound || relation == "at least" && ratio < bound {
		return fmt.Errorf("%s is %.2f", what, ratio)
	}
	return nil
}

// growth compares a server after some events with one after ten times as many.
func (r *run) growth(events int) error {
	const rate, pack = 500_000, 8
	var loaded, restarted, restart [2]float64
	for i, count := range []int{events, 10 * events} {
		if _, err := r.load(rate, pack, count, 10*time.Minute); err != nil {
			return err
		}
		var err error
		if loaded[i], err = r.resident(); err != nil {
			return err
		}
		var times []float64
		for range 5 {
			took, err := r.crashAndRestart()
			if err != nil {
				return err
			}
			times = append(times, took.Seconds())
		}
		restart[i] = slices.Min(times)
		if restarted[i], err = r.resident(); err != nil {
			return err
		}
		fmt.Printf("%9d events: %3.0f MB resident; restart in %3.0f ms, then %3.0f MB\n", count, loaded[i]/1e6, restart[i]*1e3, restarted[i]/1e6)
	}
	return errors.Join(
		check("memory after ten times the events", loaded[1]/loaded[0], "at most", 1.15),
		check("restart time at ten times the journal", restart[1]/restart[0], "at most", 1.5),
		check("memory after that restart", restarted[1]/restarted[0], "at most", 1.15),
	)
}

// overload raises the offered rate until it is no longer sustained, then offers twice the peak.
func (r *run) overload(pack int) error {
	const step = 2 * time.Second
	peak := 0.0
	for offered := 100_000.0; offered < 1e8; offered *= 1.4 {
		got, err := r.load(offered, pack, int(offered*step.Seconds()), step)
		if err != nil {
			return err
		}
		if peak = max(peak, got.Rate); got.Rate < 0.95*offered {
			break
		}
	}
	got, err := r.load(2*peak, pack, int(2*peak*2*step.Seconds()), 2*step)
	if err != nil {
		return err
	}
	fmt.Printf("%2d events a datagram: peak %.0f events/s; offered twice that, %.0f, with %d resent and %d held back by the server\n",
		pack, peak, got.Rate, got.Retransmitted, got.Throttled)
	return check(fmt.Sprintf("throughput at twice the peak rate, %d a datagram", pack), got.Rate/peak, "at least", 0.8)
}

// run is one server through the whole soak.
type run struct {
	*rig.Rig
	ctx    context.Context
	server *rig.Server
	sent   uint64
}

func (r *run) crashAndRestart() (time.Duration, error) {
	r.server.Kill()
	time.Sleep(100 * time.Millisecond) // the kernel frees an AF_XDP queue a moment later
	began := time.Now()
	err := rig.Start(r.ctx, r.server)
	return time.Since(began), err
}

func (r *run) resident() (bytes float64, err error) {
	process, err := procfs.NewProc(r.server.Cmd.Process.Pid)
	if err != nil {
		return 0, err
	}
	stat, err := process.Stat()
	return float64(stat.ResidentMemory()), err
}

func (r *run) load(rate float64, pack, events int, limit time.Duration) (report gen.Report, err error) {
	output, err := r.Generate(r.ctx, "--gap", time.Duration(1e9/rate).String(), "--pack", fmt.Sprint(pack), "--events", fmt.Sprint(events), "--duration", limit.String())
	if err == nil {
		err = json.Unmarshal(output, &report)
	}
	r.sent += report.Sent
	return report, err
}

// verify checks that the journal has every event of the whole soak, once.
func (r *run) verify() error {
	summary, err := inspect.Verify(r.ctx, r.server.Journal)
	fmt.Printf("sent %d events; the journal has %d, in %d MB\n", r.sent, summary.Events, summary.Bytes/1e6)
	if err == nil && summary.Events != r.sent {
		return errors.New("the journal does not hold what was sent")
	}
	return err
}
