package dataplane

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	waiterAwake uint32 = iota
	waiterAsleep
	waiterWoken
)

// wakeValue is what Wake adds to the eventfd. It is not zero in either byte order.
var wakeValue = [8]byte{1}

// dozing is set while a goroutine sleeps in its place in the scheduler. Only one may.
var dozing atomic.Bool

// Waiter lets one goroutine sleep until a descriptor has input or another goroutine has work for it.
type Waiter struct {
	state   atomic.Uint32
	polls   []unix.PollFd // the first is eventFD
	counter [8]byte

	closing sync.RWMutex // keeps a late Wake from writing to a reused descriptor
	eventFD int          // -1 after Close
}

// NewWaiter returns a Waiter that watches fds for input. It does not take them over.
func NewWaiter(fds ...int) (*Waiter, error) {
	eventFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create eventfd: %w", err)
	}
	w := &Waiter{eventFD: eventFD}
	for _, fd := range append([]int{eventFD}, fds...) {
		w.polls = append(w.polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	return w, nil
}

// Wait sleeps until a descriptor is readable, Wake is called or the timeout passes. It returns
// at once if Wake was called since the last Wait, or if the timeout is not positive.
// It may return early, so look for work after every call.
func (w *Waiter) Wait(timeout time.Duration) { w.wait(timeout, false) }

// Doze is Wait for a process that has little to do. If it can be spared, the goroutine keeps its
// place in Go's scheduler, whose monitor would otherwise wake a thousand times a second to take it.
func (w *Waiter) Doze(timeout time.Duration) {
	keep := runtime.GOMAXPROCS(0) > 1 && dozing.CompareAndSwap(false, true)
	if w.wait(timeout, keep); keep {
		dozing.Store(false)
	}
}

func (w *Waiter) wait(timeout time.Duration, keepPlace bool) {
	if timeout > 0 && w.state.CompareAndSwap(waiterAwake, waiterAsleep) {
		limit := unix.NsecToTimespec(int64(timeout))
		w.polls[0].Revents = 0
		// A signal is just an early return. The scheduler and the garbage collector send one when they need the place.
		if keepPlace {
			_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&w.polls[0])), uintptr(len(w.polls)), uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
		} else {
			_, _ = unix.Ppoll(w.polls, &limit, nil)
		}
		if w.polls[0].Revents != 0 {
			_, _ = unix.Read(int(w.polls[0].Fd), w.counter[:])
		}
	}
	w.state.Swap(waiterAwake) // a swap also acquires what the waker wrote
}

// Wake ends the current or the next Wait. Any goroutine may call it, also after Close.
// It makes a system call only if the waiter is asleep.
func (w *Waiter) Wake() {
	if w.state.Load() == waiterWoken || w.state.Swap(waiterWoken) != waiterAsleep {
		return
	}
	w.closing.RLock()
	defer w.closing.RUnlock()
	if w.eventFD >= 0 {
		_, _ = unix.Write(w.eventFD, wakeValue[:])
	}
}

// Close frees the Waiter. Wait must not run during or after it.
func (w *Waiter) Close() error {
	w.closing.Lock()
	defer w.closing.Unlock()
	if w.eventFD < 0 {
		return nil
	}
	eventFD := w.eventFD
	w.eventFD = -1
	return unix.Close(eventFD)
}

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
