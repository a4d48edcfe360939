package gen

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/tommy/bench/internal/workload"
	"example.com/tommy/internal/protocol/wire"
)

const maxLoss = 0.25

// Faults is what goes wrong on purpose. The zero value is nothing.
type Faults struct {
	Loss float64 // the share of datagrams lost in each direction, and of probes

	// The first live client to have an event from index StallAt on freezes for Stall, before it sends it.
	StallAt uint64
	Stall   time.Duration
}

// Freeze says which client stalled, and from when. Client is 0 if none has.
type Freeze struct {
	Client uint16
	At     int64
}

// Freeze returns the stall, once it has begun. Any goroutine may call it.
func (g *Generator) Freeze() Freeze {
	if began := g.fleet.stall.began.Load(); began != nil {
		return *began
	}
	return Freeze{}
}

// loss decides which datagrams of one direction are lost.
type loss struct {
	share  float64
	random *rand.Rand
	count  uint64
}

func (l *loss) drops() bool {
	if l.share == 0 || l.random.Float64() >= l.share {
		return false
	}
	l.count++
	return true
}

// stall is one client's freeze. Its events go on happening: it stamps those that it has room
// for, and the rest wait in its backlog, so that the others keep their schedule.
type stall struct {
	at     uint64
	length int64
	client uint16 // 0 until it begins
	thawAt int64  // never, unless the client is frozen now
	began  atomic.Pointer[Freeze]
	// onChange, if set, is told when the client freezes and when it returns.
	onChange func(client uint16, frozen bool)
}

func (s *stall) frozen(client uint16) bool { return client == s.client && s.thawAt != never }

// freezeIfDue begins the stall if this is its event.
func (f *fleet) freezeIfDue(event workload.Event, now int64) {
	s := &f.stall
	if s.length > 0 && s.client == 0 && event.Index >= s.at && f.gateways[event.Client-1].State() == wire.Live {
		s.client, s.thawAt = event.Client, now+s.length
		s.began.Store(&Freeze{Client: s.client, At: now})
		s.announce(true)
	}
}

func (s *stall) announce(frozen bool) {
	if s.onChange != nil {
		s.onChange(s.client, frozen)
	}
}

func (f *fleet) thawIfDue(now int64) {
	if s := &f.stall; now >= s.thawAt {
		s.thawAt = never
		s.announce(false)
		f.wake(s.client, now)
	}
}

// loadRandom is SKF_AD_OFF + SKF_AD_RANDOM: where a socket filter reads a random number.
const loadRandom = 0xfffff000 + 56

// probeLoss has the kernel drop probes as they reach a socket. That needs no privilege, and
// unlike a relay it adds no delay, which the clock estimates would see.
type probeLoss struct{ fd int }

func loseProbes(at netip.AddrPort, share float64) (*probeLoss, error) {
	fd, err := findSocket(at)
	if err != nil {
		return nil, err
	}
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: loadRandom},
		{Code: unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K, K: uint32(share * math.MaxUint32), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: math.MaxUint32},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program); err != nil {
		return nil, fmt.Errorf("--loss cannot filter the probes: %w", err)
	}
	return &probeLoss{fd}, nil
}

// findSocket returns this process's socket with an address, since a Responder keeps its own private.
func findSocket(at netip.AddrPort) (int, error) {
	entries, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return 0, fmt.Errorf("--loss needs /proc: %w", err)
	}
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name()) // each name is a number
		name, _ := unix.Getsockname(fd)     // nil unless it is a socket
		if bound, ok := name.(*unix.SockaddrInet4); ok && netip.AddrPortFrom(netip.AddrFrom4(bound.Addr), uint16(bound.Port)) == at {
			return fd, nil
		}
	}
	return 0, fmt.Errorf("--loss found no IPv4 socket at %s", at)
}

// count returns the kernel's count of the socket's drops. A nil probeLoss has none.
func (p *probeLoss) count() uint64 {
	if p == nil {
		return 0
	}
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(p.fd), unix.SOL_SOCKET, unix.SO_MEMINFO, // a failure counts none
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(info[unix.SK_MEMINFO_DROPS])
}
