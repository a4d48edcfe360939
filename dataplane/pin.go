package dataplane

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"
)

// Pin locks the calling goroutine to its thread, and that thread to a CPU, for good.
// The thread ends with the goroutine, so no other goroutine inherits the CPU.
func Pin(cpu int) error {
	if cpu < 0 {
		return fmt.Errorf("pin to CPU %d: CPUs are numbered from 0", cpu)
	}
	var set unix.CPUSet
	set.Set(cpu)
	runtime.LockOSThread()
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		runtime.UnlockOSThread()
		return fmt.Errorf("pin to CPU %d: %w: choose one that is online (lscpu -e) and in this process's cpuset", cpu, err)
	}
	return nil
}
