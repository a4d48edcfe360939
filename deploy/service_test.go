package deploy_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
)

// serviceUser stands in for the user tommy.
const serviceUser = "65534"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startOn runs a script on a host. finish waits for its success, and returns what it printed.
func startOn(t *testing.T, host *netlab.Host, dir, script string) (cmd *exec.Cmd, finish func() string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	var out bytes.Buffer
	cmd = exec.CommandContext(ctx, "sh", "-ec", "PATH=$PWD/prefix/bin:$PATH; "+script)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, &out, &out, time.Second
	must(t, host.Start(cmd))
	return cmd, func() string {
		t.Helper()
		if err := cmd.Wait(); err != nil {
			t.Fatalf("%s: %v\n%s", script, err, &out)
		}
		return out.String()
	}
}

// asService returns the start of a command that runs as the unit's would: not root, with the
// unit's capabilities, and with no memlock allowance to stand in for one.
func asService(t *testing.T) string {
	capabilities := func(key string) string {
		listed := shell(t, ".", `sed -n "s/^$1=//p" systemd/tommy.service`, key)
		return "-all" + strings.NewReplacer(" ", "", "cap_", ",+").Replace(strings.ToLower(listed))
	}
	return fmt.Sprintf("prlimit --memlock=0 setpriv --reuid=%s --regid=%[1]s --clear-groups --no-new-privs --inh-caps=%s --ambient-caps=%[2]s --bounding-set=%s ",
		serviceUser, capabilities("AmbientCapabilities"), capabilities("CapabilityBoundingSet"))
}

// subscribeByUnicast gives a host many addresses, each with a socket for the feed.
func subscribeByUnicast(t *testing.T, host *netlab.Host, count int) (sockets []*net.UDPConn) {
	must(t, host.Do(func() error {
		link, err := netlink.LinkByName(host.Interface)
		for ip := host.IPv4.Next(); err == nil && len(sockets) < count; ip = ip.Next() {
			if err = netlink.AddrAdd(link, &netlink.Addr{IPNet: netlink.NewIPNet(ip.AsSlice())}); err == nil {
				var socket *net.UDPConn
				socket, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 7410)))
				sockets = append(sockets, socket)
			}
		}
		return err
	}))
	return sockets
}

func awaitDatagram(socket net.Conn, text string) error {
	_ = socket.SetReadDeadline(time.Now().Add(30 * time.Second))
	for packet := make([]byte, 2048); ; {
		n, err := socket.Read(packet)
		if err != nil {
			return fmt.Errorf("waiting for %q: %w", text, err)
		}
		if bytes.Contains(packet[:n], []byte(text)) {
			return nil
		}
	}
}

// testService follows the deployment guide for a host without multicast, and plays systemd's part.
func testService(t *testing.T, dir string) {
	testenv.Root(t)
	testenv.Tool(t, "setpriv")
	lab, err := netlab.NewPair(2)
	must(t, err)
	defer lab.Close()
	run := func(host *netlab.Host, script string) string {
		_, finish := startOn(t, host, dir, script)
		return finish()
	}
	subscribers, feeds := subscribeByUnicast(t, lab.Client, 32), ""
	for _, socket := range subscribers {
		defer socket.Close()
		feeds += " --feed " + socket.LocalAddr().String()
	}
	run(lab.Server, "install -d -o "+serviceUser+" site; tommy init --clients 1 --dir site --interface "+lab.Server.Interface+feeds)

	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: dir + "/notify"})
	must(t, err)
	defer systemd.Close()
	server, finish := startOn(t, lab.Server, dir,
		"chmod 666 notify; export NOTIFY_SOCKET=notify; exec "+asService(t)+"tommy serve --config site/tommy.toml")
	if err := awaitDatagram(systemd, "READY=1"); err != nil {
		_ = server.Process.Kill()
		t.Fatal(err, finish())
	}
	must(t, awaitDatagram(systemd, "WATCHDOG=1"))
	go func() { _, _ = io.Copy(io.Discard, systemd) }()

	run(lab.Server, "tommy clients add 2 --config site/tommy.toml; tommy clients rotate 2 --config site/tommy.toml")
	run(lab.Client, fmt.Sprintf("echo buy 100 ACME | tommy send --timeout 30s --server %s:7400 --client 2 --key site/keys/2.key", lab.Server.IPv4))
	for _, socket := range subscribers {
		must(t, awaitDatagram(socket, "buy 100 ACME"))
	}
	must(t, server.Process.Signal(syscall.SIGTERM))
	if out := finish(); !strings.Contains(out, `"mode":"af_xdp native`) {
		t.Errorf("it did not serve on AF_XDP:\n%s", out)
	}
}
