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

// idler puts a thread that does not spin to sleep. Under light load the next datagram wakes it.
// Under heavy load it naps instead, as a NIC moderates its interrupts: being woken for each
// datagram would cost more than handling it, on the waker's core too.
type idler struct {
	waiter    *dataplane.Waiter
	periodEnd int64
	datagrams int
	heavy     bool
	quiet     bool // the whole process is idle, as far as the caller knows
}

// sleep sleeps, unless the step that found so many datagrams is likely to have left more.
func (i *idler) sleep(found int, now, deadline int64) {
	if i.datagrams += found; now >= i.periodEnd {
		i.heavy = i.datagrams >= heavyLoad && now < i.periodEnd+loadPeriod
		i.periodEnd, i.datagrams = now+loadPeriod, 0
	}
	switch {
	case found >= burst/4: // all that the UDP path takes at once
	case i.heavy:
		// A raw call, or Go's scheduler would wake other threads to take over for so short a time.
		pause := unix.NsecToTimespec(int64(nap))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&pause)), 0, 0) // a signal only shortens it
	case found == 0 && i.quiet:
		i.waiter.Doze(time.Duration(deadline - now))
	case found == 0:
		i.waiter.Wait(time.Duration(deadline - now))
	}
}
