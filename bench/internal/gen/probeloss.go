package gen

import (
	"fmt"
	"math"
	"net/netip"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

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
