package wirebench

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"github.com/prometheus/procfs"
)

// process is a sequencer under test.
type process struct {
	Listen, Rerequest, HTTP string

	cmd        *exec.Cmd
	in         io.WriteCloser
	out        *bufio.Reader
	complaints bytes.Buffer
}

func startProcess(cmd *exec.Cmd, start func(*exec.Cmd) error) (p *process, err error) {
	p = &process{cmd: cmd}
	cmd.Stderr = &p.complaints
	if p.in, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = start(cmd)
	}
	if err != nil {
		return nil, err
	}
	p.out = bufio.NewReader(out)
	return p, nil
}

func (p *process) awaitReady() error {
	line, err := p.out.ReadBytes('\n')
	if err != nil {
		p.stop()
		return fmt.Errorf("the sequencer did not start: %s", bytes.TrimSpace(p.complaints.Bytes()))
	}
	return json.Unmarshal(line, p)
}

func (p *process) stop() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait() // it reports the kill
}

// count asks a baseline how many datagrams it has received.
func (p *process) count() (count uint64, err error) {
	if _, err = fmt.Fprintln(p.in); err == nil {
		_, err = fmt.Fscanln(p.out, &count)
	}
	return count, err
}

// cpu returns the time that the process's threads have run, which is finer than its tick count.
func (p *process) cpu() (total time.Duration, err error) {
	threads, err := procfs.AllThreads(p.cmd.Process.Pid)
	for _, thread := range threads {
		if stat, err := thread.Schedstat(); err == nil {
			total += time.Duration(stat.RunningNanoseconds)
		}
	}
	return total, err
}

// metrics scrapes the series without labels. dial runs where the process's loopback is.
func (p *process) metrics(inside func(func() error) error) (map[string]float64, error) {
	var conn net.Conn
	if err := inside(func() (err error) { conn, err = net.Dial("tcp", p.HTTP); return err }); err != nil {
		return nil, err
	}
	defer conn.Close()
	_, err := io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	response, readErr := http.ReadResponse(bufio.NewReader(conn), nil)
	if err = errors.Join(err, readErr); err != nil {
		return nil, err
	}
	defer response.Body.Close()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(response.Body)
	values := map[string]float64{}
	for name, family := range families {
		m := family.GetMetric()[0]
		values[name] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetSummary().GetSampleCount())
	}
	return values, err
}

func machineCPU() (time.Duration, error) {
	system, err := procfs.NewDefaultFS()
	if err != nil {
		return 0, err
	}
	stat, err := system.Stat()
	c := stat.CPUTotal
	return time.Duration(1e9 * (c.User + c.Nice + c.System + c.IRQ + c.SoftIRQ)), err
}
