package netlab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Host is a network namespace with loopback and one Ethernet interface, or an address on this
// machine's own loopback.
type Host struct {
	Interface  string
	IPv4, IPv6 netip.Addr

	mu        sync.Mutex
	namespace netns.NsHandle
	loopback  bool // it has no namespace
	processes []*os.Process
	closed    chan struct{}
}

func (l *Lab) addHost() (*Host, error) {
	h := &Host{closed: make(chan struct{})}
	create := func() (err error) {
		h.namespace, err = netns.New()
		return err
	}
	if err := onThread(create, func() error { return nil }); err != nil {
		return nil, fmt.Errorf("create a network namespace (this needs root): %w", err)
	}
	l.owned = append(l.owned, h)
	return h, nil
}

// Do runs work on a thread inside the host and returns its error. Sockets opened there stay
// in the host wherever they are used. Goroutines that work starts are not inside.
func (h *Host) Do(work func() error) error {
	if h.loopback {
		return work()
	}
	return onThread(h.enter, work)
}

// Start starts a process inside the host. The process is killed when the lab closes or this
// process dies. The caller still waits for it.
func (h *Host) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error, 2)
	go func() {
		runtime.LockOSThread() // on loopback, Do stays on this goroutine
		defer runtime.UnlockOSThread()
		started <- h.Do(func() error {
			if err := h.start(cmd); err != nil {
				return err
			}
			started <- nil
			<-h.closed // the death signal comes when the parent thread ends, so keep this one
			return nil
		})
	}()
	return <-started
}

var errClosed = errors.New("the lab is closed")

func (h *Host) isClosed() bool {
	select {
	case <-h.closed:
		return true
	default:
		return false
	}
}

func (h *Host) start(cmd *exec.Cmd) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.isClosed() {
		return errClosed
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	h.processes = append(h.processes, cmd.Process)
	return nil
}

func (h *Host) enter() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.isClosed() {
		return errClosed
	}
	return netns.Set(h.namespace)
}

func (h *Host) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.isClosed() {
		return nil
	}
	for _, process := range h.processes {
		_ = process.Kill() // it may have ended already
	}
	close(h.closed)
	if h.loopback {
		return nil
	}
	return h.namespace.Close()
}

// onThread runs enter and then work on a thread of their own.
func onThread(enter, work func() error) error {
	result := make(chan error)
	go func() {
		err := errors.New("the goroutine exited inside a network namespace") // as t.Fatal does
		defer func() { result <- err }()
		err = visit(enter, work)
	}()
	return <-result
}

func visit(enter, work func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer func() {
		if netns.Set(home) == nil { // otherwise the thread ends with its goroutine
			runtime.UnlockOSThread()
		}
		_ = home.Close()
	}()
	if err := enter(); err != nil {
		return err
	}
	return work()
}

// configure gives the host its addresses and multicast route. It runs inside the host.
func (h *Host) configure() error {
	// Without duplicate detection, IPv6 link-local addresses are ready a second or two sooner.
	if err := os.WriteFile("/proc/sys/net/ipv6/conf/"+hostInterface+"/accept_dad", []byte("0"), 0); err != nil {
		return err
	}
	if _, err := bringUp("lo"); err != nil {
		return err
	}
	link, err := bringUp(h.Interface)
	if err != nil {
		return err
	}
	groups := network(netip.AddrFrom4([4]byte{224}), 4)
	return errors.Join(
		netlink.AddrAdd(link, &netlink.Addr{IPNet: network(h.IPv4, 24)}),
		netlink.AddrAdd(link, &netlink.Addr{IPNet: network(h.IPv6, 64), Flags: unix.IFA_F_NODAD}),
		netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: groups, Scope: netlink.SCOPE_LINK}))
}

func network(ip netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(bits, ip.BitLen())}
}

func bringUp(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("find %s: %w", name, err)
	}
	return link, netlink.LinkSetUp(link)
}

// awaitReady waits for the kernel, which activates links and addresses in the background.
func awaitReady() error {
	const patience = 10 * time.Second
	for start := time.Now(); time.Since(start) < patience; time.Sleep(time.Millisecond) {
		if ok, err := ready(); ok || err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
	}
	return fmt.Errorf("the lab's links did not come up within %s", patience)
}

func ready() (bool, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return false, err
	}
	for _, link := range links {
		if link.Type() != "veth" {
			continue
		}
		// Asking for one link makes the kernel act on its carrier now.
		if link, err = netlink.LinkByIndex(link.Attrs().Index); err != nil || link.Attrs().OperState != netlink.OperUp {
			return false, err
		}
		if link.Attrs().Name != hostInterface {
			continue
		}
		addresses, err := netlink.AddrList(link, netlink.FAMILY_V6)
		addresses = slices.DeleteFunc(addresses, func(a netlink.Addr) bool { return a.Flags&unix.IFA_F_TENTATIVE != 0 })
		if err != nil || len(addresses) < 2 { // the host's own and the link-local one
			return false, err
		}
	}
	return true, nil
}
