//go:build !linux || portable

package client

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// pollSet waits on many sockets with poll(2). Its first member is a pipe that ends the wait.
type pollSet struct {
	lock        sync.Mutex // held during callbacks and waits
	members     []unix.PollFd
	wake, woken *os.File
	closed      atomic.Bool
}

func newPollSet() (*pollSet, error) {
	woken, wake, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p := &pollSet{wake: wake, woken: woken}
	return p, p.add(int(woken.Fd()))
}

func (p *pollSet) add(fd int) error {
	p.members = append(p.members, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	return nil
}

// await calls drain, and if that returns false, once more after an arrival, the deadline or an interrupt.
func (p *pollSet) await(ctx context.Context, deadline time.Time, drain func(uintptr) bool) error {
	p.lock.Lock()
	defer p.lock.Unlock()
	if p.closed.Load() {
		return net.ErrClosed
	}
	if err := ctx.Err(); err != nil || drain(0) {
		return err
	}
	milliseconds := max(0, (time.Until(deadline)+time.Millisecond-1)/time.Millisecond)
	if _, err := unix.Poll(p.members, int(milliseconds)); err != nil && !errors.Is(err, unix.EINTR) {
		return os.NewSyscallError("poll", err)
	}
	if pipe := &p.members[0]; pipe.Revents&unix.POLLIN != 0 {
		var interrupts [64]byte
		_, _ = unix.Read(int(pipe.Fd), interrupts[:])
		pipe.Revents = 0
	}
	drain(0)
	return nil
}

func (p *pollSet) interrupt() { _, _ = p.wake.Write([]byte{0}) }

// control calls use, unless the set is closed.
func (p *pollSet) control(use func(uintptr)) error {
	p.lock.Lock()
	defer p.lock.Unlock()
	if p.closed.Load() {
		return net.ErrClosed
	}
	use(0)
	return nil
}

// close waits for callbacks that have begun.
func (p *pollSet) close() error {
	p.closed.Store(true)
	p.interrupt()
	p.lock.Lock()
	defer p.lock.Unlock()
	return errors.Join(p.wake.Close(), p.woken.Close())
}

// burstReader holds one datagram.
type burstReader struct {
	buffer []byte
	heard  map[int]bool // by socket, since the last upkeep
}

func (r *burstReader) prepare() { r.buffer, r.heard = make([]byte, 64<<10), map[int]bool{} }

func (s *feedSockets) readBurst(socket, fd int) unix.Errno {
	for i := range feedBurst {
		size, err := unix.Read(fd, s.reader.buffer)
		if errno, failed := errors.AsType[unix.Errno](err); failed {
			if errno == unix.EAGAIN && i > 0 {
				break
			}
			return errno
		}
		s.reader.heard[fd] = true
		s.take(socket, s.reader.buffer[:size])
	}
	return 0
}
