package wirebench

import (
	"time"

	"github.com/prometheus/procfs"
)

// processCPU returns the time that a process's threads have run, which is finer than its tick count.
func processCPU(pid int) (total time.Duration, err error) {
	threads, err := procfs.AllThreads(pid)
	for _, thread := range threads {
		if stat, err := thread.Schedstat(); err == nil {
			total += time.Duration(stat.RunningNanoseconds)
		}
	}
	return total, err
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
