package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/prometheus/procfs"

	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/tools/inspect"
)

// rig runs the program's commands as a user would.
type rig struct {
	ctx      context.Context
	program  string
	dir      string
	lab      *netlab.Lab // nil on loopback
	datapath string
	address  netip.Addr
	server   *exec.Cmd
	listen   string
	sent     uint64
}

func newRig(ctx context.Context, program string) (r *rig, err error) {
	r = &rig{ctx: ctx, program: program, datapath: "udp", address: netip.MustParseAddr("127.0.0.1")}
	if r.dir, err = os.MkdirTemp("", "tommy-soak-"); err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		if r.lab, err = netlab.NewPair(1); err != nil {
			return nil, errors.Join(err, r.close())
		}
		r.datapath, r.address = "af_xdp", r.lab.Server.IPv4
	}
	fmt.Println("data path:", r.datapath)
	settings := "keys = \"keys\"\nhttp = \"127.0.0.1:0\"\n[journal]\nretention = \"0\"\n[feed]\ndestinations = [\"239.77.0.3:7430\"]\n"
	err = errors.Join(os.WriteFile(r.path("tommy.toml"), []byte(settings), 0o600), r.command("keygen", "--keys", r.path("keys"), "1-100").Run())
	if err == nil {
		err = r.serve()
	}
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) command(arguments ...string) *exec.Cmd {
	return exec.CommandContext(r.ctx, r.program, arguments...)
}

func (r *rig) start(cmd *exec.Cmd, host int) error {
	if r.lab == nil {
		return cmd.Start()
	}
	return r.lab.Hosts[host].Start(cmd)
}

func (r *rig) serve() error {
	cmd := r.command("serve", "--config", r.path("tommy.toml"), "--datapath", r.datapath, "--listen", netip.AddrPortFrom(r.address, 0).String())
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = r.start(cmd, 0)
	}
	if err != nil {
		return err
	}
	var ready struct{ Listen string }
	if err := json.NewDecoder(bufio.NewReader(out)).Decode(&ready); err != nil {
		return fmt.Errorf("the server did not start (%w): %s", errors.Join(err, cmd.Wait()), &complaints)
	}
	r.server, r.listen = cmd, ready.Listen
	return nil
}

func (r *rig) kill() {
	if r.server != nil {
		_ = r.server.Process.Kill()
		_ = r.server.Wait() // it reports the kill
		r.server = nil
	}
}

func (r *rig) crashAndRestart() (time.Duration, error) {
	r.kill()
	time.Sleep(100 * time.Millisecond) // the kernel frees an AF_XDP queue a moment later
	began := time.Now()
	err := r.serve()
	return time.Since(began), err
}

func (r *rig) resident() (bytes float64, err error) {
	process, err := procfs.NewProc(r.server.Process.Pid)
	if err != nil {
		return 0, err
	}
	stat, err := process.Stat()
	return float64(stat.ResidentMemory()), err
}

func (r *rig) load(rate float64, pack, events int, limit time.Duration) (report gen.Report, err error) {
	cmd := r.command("gen", "--json", "--server", r.listen, "--datapath", r.datapath, "--keys", r.path("keys"),
		"--gap", time.Duration(1e9/rate).String(), "--pack", fmt.Sprint(pack), "--events", fmt.Sprint(events), "--duration", limit.String())
	var out, complaints bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &complaints
	if err = r.start(cmd, 1); err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return report, fmt.Errorf("the generator failed (%w): %s", err, &complaints)
	}
	err = json.Unmarshal(out.Bytes(), &report)
	r.sent += report.Sent
	return report, err
}

// verify checks that the journal has every event of the whole soak, once.
func (r *rig) verify() error {
	summary, err := inspect.Verify(r.ctx, journal.Dir(r.path("tommy-journal")))
	fmt.Printf("sent %d events; the journal has %d, in %d MB\n", r.sent, summary.Events, summary.Bytes/1e6)
	if err == nil && summary.Events != r.sent {
		return errors.New("the journal does not hold what was sent")
	}
	return err
}

func (r *rig) close() (err error) {
	r.kill()
	if r.lab != nil {
		err = r.lab.Close()
	}
	return errors.Join(err, os.RemoveAll(r.dir))
}
