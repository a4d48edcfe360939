package dataplane

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestRingSharesSlotsOnlyWhenTold(t *testing.T) {
	ring := NewRing[int](3)
	for i := range 4 {
		*ring.Reserve() = i
	}
	if ring.Reserve() != nil || ring.Next() != nil || ring.Len() != 0 {
		t.Fatal("a full, unpublished ring gave a slot")
	}
	ring.Publish()
	if *ring.Next() != 0 || *ring.Next() != 1 || ring.Reserve() != nil || ring.Len() != 4 {
		t.Fatal("slots came out of order, or were reused before Release")
	}
	ring.Release()
	if ring.Len() != 2 || ring.Reserve() == nil || ring.Reserve() == nil || ring.Reserve() != nil {
		t.Fatal("Release did not free exactly the slots taken")
	}
}

func newWaiter(t *testing.T) *Waiter {
	waiter, err := NewWaiter()
	check(t, err)
	t.Cleanup(func() { check(t, waiter.Close()) })
	return waiter
}

// Both sides sleep for an hour when they have nothing to do, so one lost wake-up stops the test.
func TestRingAndWaitersLoseNothing(t *testing.T) {
	const count = 20_000
	ring, producer, consumer := NewRing[int](8), newWaiter(t), newWaiter(t)
	go func() {
		for i := 0; i < count; {
			slot := ring.Reserve()
			if slot == nil {
				producer.Wait(time.Hour)
				continue
			}
			*slot = i
			i++
			ring.Publish()
			consumer.Wake()
		}
	}()
	misplaced := make(chan int, 1)
	go func() {
		wrong := 0
		for i := 0; i < count; {
			consumer.Wait(time.Hour)
			for slot := ring.Next(); slot != nil; slot = ring.Next() {
				if *slot != i {
					wrong++
				}
				i++
			}
			ring.Release()
			producer.Wake()
		}
		misplaced <- wrong
	}()
	select {
	case n := <-misplaced:
		if n != 0 {
			t.Errorf("%d values were out of place", n)
		}
	case <-time.After(6 * timeout):
		t.Fatal("a wake-up was lost")
	}
}

func TestWaiterSleepsAgainAfterAWake(t *testing.T) {
	waiter := newWaiter(t)
	waiter.state.Store(waiterAsleep) // so that Wake writes to the eventfd
	waiter.Wake()
	eventually(t, "a full sleep", func() bool {
		start := time.Now()
		waiter.Wait(500 * time.Microsecond)
		return time.Since(start) >= 500*time.Microsecond
	})
	waiter.Wake()
	if ringing, _ := unix.Poll(waiter.polls, 0); ringing != 0 {
		t.Error("the bell rings although nobody sleeps")
	}
}

func TestDozersLeaveRoomForOthersAndWake(t *testing.T) {
	var dozers sync.WaitGroup
	var stop atomic.Bool
	waiters := make([]*Waiter, runtime.GOMAXPROCS(0)+1)
	for i := range waiters {
		waiters[i] = newWaiter(t)
		dozers.Go(func() {
			for !stop.Load() {
				waiters[i].Doze(time.Hour)
			}
		})
	}
	eventually(t, "a dozer that keeps its place", func() bool { return dozing.Load() || len(waiters) == 2 })
	runtime.GC() // it must stop every goroutine
	stop.Store(true)
	for _, waiter := range waiters {
		waiter.Wake()
	}
	if dozers.Wait(); dozing.Load() {
		t.Error("nobody may doze again")
	}
}

func TestRingAndWaiterDoNotAllocate(t *testing.T) {
	ring, waiter := NewRing[[64]byte](4), newWaiter(t)
	allocations := testing.AllocsPerRun(100, func() {
		ring.Reserve()[0] = 1
		ring.Publish()
		ring.Next()
		ring.Release()
		waiter.state.Store(waiterAsleep)
		waiter.Wake()
		waiter.Wait(time.Microsecond)
		waiter.Wait(time.Microsecond)
		waiter.Doze(time.Microsecond)
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestPin(t *testing.T) {
	var allowed, pinned unix.CPUSet
	check(t, unix.SchedGetaffinity(0, &allowed))
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	wantError(t, Pin(1<<20), "lscpu")
	wantError(t, Pin(-1), "numbered from 0")
	check(t, Pin(cpu))
	check(t, unix.SchedGetaffinity(0, &pinned))
	if pinned.Count() != 1 || !pinned.IsSet(cpu) {
		t.Errorf("the thread may run on %d CPUs", pinned.Count())
	}
}
