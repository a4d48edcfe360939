package dataplane

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/lab/netlab"
)

const childVariable = "TOMMY_TEST_XDP_LISTEN"

var capabilities = []uintptr{unix.CAP_BPF, unix.CAP_NET_ADMIN, unix.CAP_NET_RAW, unix.CAP_IPC_LOCK}

func TestMain(m *testing.M) {
	if listen := os.Getenv(childVariable); listen != "" {
		fmt.Println(holdPort(netip.MustParseAddrPort(listen)))
		return
	}
	m.Run()
}

// holdPort is the child process: it opens a port, finds the next host and waits to be killed.
func holdPort(listen netip.AddrPort) error {
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{}); err != nil {
		return err
	}
	port, err := Open(Config{Listen: listen, XDP: true, BusyPoll: true, Frames: minFrames})
	if err != nil {
		return err
	}
	if _, err := port.Resolve(at(listen.Addr().Next())); err != nil {
		return err
	}
	fmt.Println(port.Mode())
	_, _ = io.Copy(io.Discard, os.Stdin)
	return port.Close()
}

// startUnprivileged runs holdPort as nobody, and returns its first line and a way to kill it.
func startUnprivileged(t *testing.T, host *netlab.Host, ip netip.Addr, granted []uintptr) (line string, kill func()) {
	t.Helper()
	const nobody = 65534
	child := exec.Command("/proc/self/exe")
	child.Env = []string{childVariable + "=" + at(ip).String()}
	child.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: granted}
	_, err := child.StdinPipe()
	check(t, err)
	output, err := child.StdoutPipe()
	check(t, err)
	check(t, host.Start(child))
	line, err = bufio.NewReader(output).ReadString('\n')
	check(t, err)
	return line, func() {
		_ = child.Process.Kill()
		_ = child.Wait()
	}
}

func TestXDPRunsOnCapabilitiesAndRestartsAfterACrash(t *testing.T) {
	host := newLab(t, 2).Server
	for _, ip := range []netip.Addr{host.IPv4, host.IPv6, host.IPv4} {
		line, kill := startUnprivileged(t, host, ip, capabilities)
		kill()
		if line != "af_xdp native copy\n" {
			t.Fatalf("on %s: %s", ip, line)
		}
	}
}

func TestXDPNamesAMissingCapability(t *testing.T) {
	host := newLab(t, 1).Server
	for i, name := range []string{"CAP_BPF", "CAP_NET_ADMIN", "CAP_NET_RAW", "CAP_IPC_LOCK"} {
		line, kill := startUnprivileged(t, host, host.IPv4, slices.Delete(slices.Clone(capabilities), i, i+1))
		kill()
		wantError(t, fmt.Errorf("%s", line), name)
	}
}
