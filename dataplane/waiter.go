package dataplane

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	waiterAwake uint32 = iota
	waiterAsleep
	waiterWoken
)

// chime is what Wake adds to the eventfd. It is not zero in either byte order.
var chime = [8]byte{1}

// Waiter lets one goroutine sleep until a descriptor has input or another goroutine has work for it.
type Waiter struct {
	state atomic.Uint32
	polls []unix.PollFd // the first is the bell
	heard [8]byte

	closing sync.RWMutex // keeps a late Wake from writing to a reused descriptor
	bell    int          // an eventfd, or -1 after Close
}

// NewWaiter returns a Waiter that watches fds for input. It does not take them over.
func NewWaiter(fds ...int) (*Waiter, error) {
	bell, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create eventfd: %w", err)
	}
	w := &Waiter{bell: bell}
	for _, fd := range append([]int{bell}, fds...) {
		w.polls = append(w.polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	return w, nil
}

// Wait sleeps until a descriptor is readable, Wake is called or the timeout passes. It returns
// at once if Wake was called since the last Wait, or if the timeout is not positive.
// It may return early, so look for work after every call.
func (w *Waiter) Wait(timeout time.Duration) {
	if timeout > 0 && w.state.CompareAndSwap(waiterAwake, waiterAsleep) {
		limit := unix.NsecToTimespec(int64(timeout))
		ready, _ := unix.Ppoll(w.polls, &limit, nil) // a signal is just an early return
		if ready > 0 && w.polls[0].Revents != 0 {
			_, _ = unix.Read(int(w.polls[0].Fd), w.heard[:])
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
	if w.bell >= 0 {
		_, _ = unix.Write(w.bell, chime[:])
	}
}

// Close frees the Waiter. Wait must not run during or after it.
func (w *Waiter) Close() error {
	w.closing.Lock()
	defer w.closing.Unlock()
	if w.bell < 0 {
		return nil
	}
	bell := w.bell
	w.bell = -1
	return unix.Close(bell)
}
