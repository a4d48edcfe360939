package dataplane

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// kernelSocket is a bound, non-blocking UDP socket that Go's poller does not watch.
type kernelSocket struct {
	fd      int
	local   netip.AddrPort
	refusal atomic.Uint32 // the errno of the last send that the kernel refused
}

func bindKernelSocket(listen netip.AddrPort, device *net.Interface) (*kernelSocket, error) {
	family := unix.AF_INET6
	if listen.Addr().Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a UDP socket for %s: %w", listen, err)
	}
	s := &kernelSocket{fd: fd, local: listen}
	if err := s.bind(device); err != nil {
		return nil, errors.Join(fmt.Errorf("listen on %s: %w%s", listen, err, bindAdvice(err)), s.close())
	}
	return s, nil
}

func (s *kernelSocket) bind(device *net.Interface) error {
	ip, port := s.local.Addr(), int(s.local.Port())
	var name unix.Sockaddr
	if ip.Is4() {
		name = &unix.SockaddrInet4{Addr: ip.As4(), Port: port}
	} else {
		name = &unix.SockaddrInet6{Addr: ip.As16(), Port: port, ZoneId: interfaceIndex(device)}
		if err := unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0); err != nil {
			return err
		}
	}
	if err := unix.Bind(s.fd, name); err != nil {
		return err
	}
	name, err := unix.Getsockname(s.fd)
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		port = name.Port
	case *unix.SockaddrInet6:
		port = name.Port
	}
	s.local = netip.AddrPortFrom(ip, uint16(port))
	return err
}

func bindAdvice(err error) string {
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return ": stop the program that has the port (ss -ulpn names it) or choose another port"
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return ": choose an address of this host (ip address lists them)"
	case errors.Is(err, unix.EACCES):
		return ": choose a port above 1023 or grant CAP_NET_BIND_SERVICE"
	}
	return ""
}

// supportsFamily reports whether the socket can exchange packets with this version of IP.
func (s *kernelSocket) supportsFamily(peer netip.Addr) bool {
	own := s.local.Addr()
	return peer.IsValid() && (own.Is4() == peer.Is4() || own == netip.IPv6Unspecified())
}

// dropAll makes the socket count what reaches it, and keep nothing.
func (s *kernelSocket) dropAll() error {
	keepNothing := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	if err := unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &keepNothing); err != nil {
		return fmt.Errorf("filter the kernel's socket: %w", err)
	}
	return nil
}

// drops is the number of datagrams that reached the socket and were not queued.
func (s *kernelSocket) drops() uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	_ = getOption(s.fd, unix.SOL_SOCKET, unix.SO_MEMINFO, &info) // cannot fail on an open socket
	return uint64(info[unix.SK_MEMINFO_DROPS])
}

// Refused returns Drops' "send_refused" at the cost of a load, and the kernel's last reason if it gave any.
func (p *Port) Refused() (count uint64, cause error) {
	if errno := p.socket.refusal.Load(); errno != 0 {
		cause = unix.Errno(errno)
	}
	return p.shared.sendRefused.Load(), cause
}

// indexOf returns the index that an interface of the socket's namespace has now.
func (s *kernelSocket) indexOf(name string) (uint32, error) {
	request, err := unix.NewIfreq(name)
	if err == nil {
		err = unix.IoctlIfreq(s.fd, unix.SIOCGIFINDEX, request)
	}
	if err != nil {
		return 0, fmt.Errorf("find interface %s: %w", name, err)
	}
	return request.Uint32(), nil
}

func (s *kernelSocket) close() error { return unix.Close(s.fd) }

// option is a socket option with an integer value.
type option struct {
	label              string
	level, name, value int
}

func setOptions(fd int, options ...option) error {
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return fmt.Errorf("set %s: %w", o.label, err)
		}
	}
	return nil
}

// getOption reads a socket option whose value is a structure.
func getOption[T any](fd, level, name int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(name),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// growBuffer passes the system's limit if the process may, and otherwise goes up to it.
func growBuffer(fd, forced, limited, bytes int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, bytes) == nil {
		return nil
	}
	return setOptions(fd, option{"the socket's buffer size", unix.SOL_SOCKET, limited, bytes})
}

func enableBusyPoll(fd int) error {
	const microseconds, packets = 20, 64
	err := setOptions(fd,
		option{"SO_PREFER_BUSY_POLL", unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1},
		option{"SO_BUSY_POLL", unix.SOL_SOCKET, unix.SO_BUSY_POLL, microseconds},
		option{"SO_BUSY_POLL_BUDGET", unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, packets})
	if err != nil {
		return fmt.Errorf("%w: busy polling needs CAP_NET_ADMIN and Linux 5.11; grant it or turn busy polling off", err)
	}
	return nil
}
