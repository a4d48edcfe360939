//go:build !portable

package client

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// pollSet is an epoll set, which Go's poller watches as a single file, so that one goroutine
// can wait on many sockets.
type pollSet struct {
	fd   int
	file *os.File
	raw  syscall.RawConn

	drain     func(uintptr) bool
	drainOnce func(uintptr) // bound once, since binding allocates
}

func newPollSet() (*pollSet, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	err = unix.SetNonblock(fd, true) // or Go's poller would not take it
	p := &pollSet{fd: fd, file: os.NewFile(uintptr(fd), "feed")}
	p.drainOnce = func(fd uintptr) { p.drain(fd) }
	if err == nil {
		p.raw, err = p.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func (p *pollSet) add(fd int) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}))
}

// await calls drain at least once, and again at each arrival until it returns true, the
// deadline passes or an interrupt comes.
func (p *pollSet) await(ctx context.Context, deadline time.Time, drain func(uintptr) bool) error {
	if err := p.file.SetReadDeadline(deadline); err != nil {
		return err
	}
	// The new deadline may have erased an interrupt.
	if err := ctx.Err(); err != nil {
		return err
	}
	err := p.raw.Read(drain)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// Read does not look at the sockets if the deadline has already passed.
		p.drain = drain
		err = p.raw.Control(p.drainOnce)
	}
	return err
}

func (p *pollSet) interrupt() { _ = p.file.SetReadDeadline(time.Unix(1, 0)) }

// control calls use, unless the set is closed.
func (p *pollSet) control(use func(uintptr)) error { return p.raw.Control(use) }

// close waits for callbacks that have begun.
func (p *pollSet) close() error { return p.file.Close() }

// A message may be a train of datagrams. The rest keeps the buffers' starts out of one cache set.
const trainRoom = 64<<10 + 1536

// feedMessage is the kernel's struct mmsghdr.
type feedMessage struct {
	header unix.Msghdr
	size   uint32
}

// trainControl is how the kernel gives the size of each datagram in a train.
type trainControl struct {
	unix.Cmsghdr
	size int32
}

// burstReader is the memory of one recvmmsg call.
type burstReader struct {
	messages [feedBurst]feedMessage
	vectors  [feedBurst]unix.Iovec
	trains   [feedBurst]trainControl
	buffers  [feedBurst][trainRoom]byte
}

func (r *burstReader) prepare() {
	for i := range r.messages {
		r.vectors[i].Base = &r.buffers[i][0]
		r.vectors[i].SetLen(len(r.buffers[i]))
		r.messages[i].header.Iov = &r.vectors[i]
		r.messages[i].header.SetIovlen(1)
		r.messages[i].header.Control = (*byte)(unsafe.Pointer(&r.trains[i]))
		r.messages[i].header.SetControllen(int(unsafe.Sizeof(r.trains[i])))
	}
}

func (s *feedSockets) readBurst(socket, fd int) unix.Errno {
	r := &s.reader
	count, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd),
		uintptr(unsafe.Pointer(&r.messages[0])), feedBurst, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return errno
	}
	for i := range int(count) {
		message, train := r.buffers[i][:r.messages[i].size], &r.trains[i]
		for size := int(train.size); size > 0 && size < len(message); message = message[size:] {
			s.take(socket, message[:size])
		}
		s.take(socket, message)
		train.size = 0
		r.messages[i].header.SetControllen(int(unsafe.Sizeof(*train)))
	}
	return 0
}
