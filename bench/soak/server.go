package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/procfs"

	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/internal/lab/rig"
	"example.com/tommy/internal/tools/inspect"
)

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
