package server

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/tommy/dataplane"
)

const (
	// The load is heavy while each period brings this many datagrams: 200,000 a second.
	loadPeriod = int64(time.Millisecond)
	heavyLoad  = 200
	nap        = 150 * time.Microsecond
)

// rester puts a thread that does not spin to sleep. Under light load the next datagram wakes it.
// Under heavy load it naps instead, as a NIC moderates its interrupts: being woken for each
// datagram would cost more than handling it, on the waker's core too.
type rester struct {
	waiter    *dataplane.Waiter
	periodEnd int64
	datagrams int
	heavy     bool
	idle      bool // the whole process is, as far as the caller knows
}

// after rests, unless the step that found so many datagrams is likely to have left more.
func (r *rester) after(found int, now, deadline int64) {
	if r.datagrams += found; now >= r.periodEnd {
		r.heavy = r.datagrams >= heavyLoad && now < r.periodEnd+loadPeriod
		r.periodEnd, r.datagrams = now+loadPeriod, 0
	}
	switch {
	case found >= burst/4: // all that the UDP path takes at once
	case r.heavy:
		// A raw call, or Go's scheduler would wake other threads to take over for so short a time.
		pause := unix.NsecToTimespec(int64(nap))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&pause)), 0, 0) // a signal only shortens it
	case found == 0 && r.idle:
		r.waiter.Doze(time.Duration(deadline - now))
	case found == 0:
		r.waiter.Wait(time.Duration(deadline - now))
	}
}
