package doctor

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/tommy/dataplane"
	"example.com/tommy/internal/config"
	"example.com/tommy/internal/lab/netlab"
	"example.com/tommy/internal/lab/testenv"
)

// With this variable set to an interface, the test binary prints its findings and ends.
const examineVariable = "TOMMY_TEST_EXAMINE"

func TestMain(m *testing.M) {
	name := os.Getenv(examineVariable)
	if name == "" {
		os.Exit(m.Run())
	}
	_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{}) // lowering cannot fail
	findings, err := examine(name)
	if err != nil || json.NewEncoder(os.Stdout).Encode(findings) != nil {
		panic(err)
	}
}

func examine(name string) ([]Finding, error) {
	settings := config.Default()
	settings.Interface, settings.Datapath = name, "af_xdp"
	facts, err := Gather(settings)
	if err != nil {
		return nil, err
	}
	return Judge(facts, settings, true), nil
}

// veth is one end of a pair with two queues.
type veth struct {
	*netlab.Host
	t    *testing.T
	peer *netlab.Host
}

func newVeth(t *testing.T) veth {
	testenv.Root(t)
	lab, err := netlab.NewPair(2)
	must(t, err)
	t.Cleanup(func() { lab.Close() })
	return veth{lab.Server, t, lab.Client}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (v veth) examine() (findings []Finding) {
	must(v.t, v.Do(func() (err error) { findings, err = examine(v.Interface); return err }))
	return findings
}

func (v veth) change(host *netlab.Host, change func(netlink.Link) error) {
	must(v.t, host.Do(func() error {
		link, err := netlink.LinkByName(host.Interface)
		if err != nil {
			return err
		}
		return change(link)
	}))
}

// open takes the interface as a sequencer does.
func (v veth) open() error {
	return v.Do(func() error {
		port, err := dataplane.Open(dataplane.Config{Listen: netip.AddrPortFrom(v.IPv4, 7400), XDP: true, Frames: 256})
		if err == nil {
			v.t.Cleanup(func() { port.Close() })
		}
		return err
	})
}

// expectNativeCopy allows for kernels before 6.3, which do not report a driver's modes.
func expectNativeCopy(t *testing.T, findings []Finding) {
	t.Helper()
	if _, err := netlink.GenlFamilyGet("netdev"); err != nil {
		expect(t, findings, "xdp mode", Warn, "could not see")
		return
	}
	expect(t, findings, "xdp mode", OK, "native copy")
}

func TestBondAndItsMember(t *testing.T) {
	member := newVeth(t)
	bond := netlink.NewLinkBond(netlink.NewLinkAttrs())
	bond.Name = "bond5"
	testenv.Feature(t, "bonding", member.Do(func() error { return netlink.LinkAdd(bond) }))
	member.change(member.Host, netlink.LinkSetDown)
	member.change(member.Host, func(link netlink.Link) error { return netlink.LinkSetMaster(link, bond) })
	expect(t, member.examine(), "xdp mode", Warn, "member of the bond bond5")
	var findings []Finding
	must(t, member.Do(func() (err error) { findings, err = examine(bond.Name); return err }))
	expect(t, findings, "xdp mode", Warn, "falls back to UDP: bond5 is a bond")
	expect(t, findings, "memlock", OK, "locks nothing")
}

func TestStrippedTags(t *testing.T) {
	v := newVeth(t)
	vlan, err := v.AddVLAN(5)
	testenv.Feature(t, "802.1Q", err)
	examineAt := func(ip netip.Addr) []Finding {
		settings := config.Default()
		settings.Interface, settings.Datapath, settings.Listen = v.Interface, "af_xdp", netip.AddrPortFrom(ip, 7400)
		var facts *Facts
		must(t, v.Do(func() (err error) { facts, err = Gather(settings); return err }))
		return Judge(facts, settings, true)
	}
	expect(t, examineAt(v.IPv4), "vlan tags", OK, "no VLAN")
	expect(t, examineAt(vlan.IPv4), "vlan tags", Fail, "rxvlan off")
	must(t, v.StopTagOffload())
	expect(t, examineAt(vlan.IPv6), "vlan tags", OK, vlan.Interface)
}

func TestVethBeforeAndAfterASequencerTakesIt(t *testing.T) {
	v := newVeth(t)
	v.examine()
	findings := v.examine() // sees whatever the first left behind
	expect(t, findings, "capabilities", OK, "CAP_BPF")
	expect(t, findings, "memlock", OK, "72 MiB") // two queues
	expect(t, findings, "link", OK, "up")
	expectNativeCopy(t, findings)
	expect(t, findings, "xdp program", OK, "none")
	expect(t, findings, "attaching", OK, "veth")
	expect(t, findings, "mtu", OK, "1500")
	expect(t, findings, "timestamping", Warn, "software only")
	expect(t, findings, "interrupts", Warn, "could not see")

	must(t, v.open())
	expect(t, v.examine(), "xdp program", OK, "Tommy's own")
}

func TestAnotherProgram(t *testing.T) {
	v := newVeth(t)
	const pass = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "firewall", Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Return()},
	})
	must(t, err)
	defer program.Close()
	v.change(v.Host, func(link netlink.Link) error { return netlink.LinkSetXdpFd(link, program.FD()) })
	expect(t, v.examine(), "xdp program", Fail, `"firewall"`)
	if v.open() == nil {
		t.Error("AF_XDP opened despite the FAIL")
	}
}

func TestLargeMTUAndLostCarrier(t *testing.T) {
	v := newVeth(t)
	for _, host := range []*netlab.Host{v.Host, v.peer} {
		v.change(host, func(link netlink.Link) error { return netlink.LinkSetMTU(link, 65000) })
	}
	expect(t, v.examine(), "mtu", Fail, "65000")
	if v.open() == nil {
		t.Error("AF_XDP opened despite the FAIL")
	}
	v.change(v.peer, netlink.LinkSetDown)
	expect(t, v.examine(), "link", Fail, "carrier")
}

func TestUnprivilegedUser(t *testing.T) {
	v := newVeth(t)
	must(t, v.open())
	var out bytes.Buffer
	cmd := exec.Command("/proc/self/exe") // by its own path it is in a private folder
	cmd.Env, cmd.Dir, cmd.Stdout, cmd.Stderr = []string{examineVariable + "=" + v.Interface, "GORACE=atexit_sleep_ms=0"}, "/", &out, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	must(t, v.Start(cmd))
	must(t, cmd.Wait())
	var findings []Finding
	must(t, json.Unmarshal(out.Bytes(), &findings))
	expect(t, findings, "kernel", OK, "Linux")
	expect(t, findings, "capabilities", Fail, "CAP_BPF CAP_NET_ADMIN CAP_NET_RAW")
	expect(t, findings, "memlock", Fail, "72 MiB")
	expectNativeCopy(t, findings)
	expect(t, findings, "xdp program", Warn, "could not see")
}

func TestInterfaceAndRoutesFollowTheSettings(t *testing.T) {
	v := newVeth(t)
	settings, stranger := config.Default(), netip.MustParseAddr("203.0.113.9")
	settings.Listen = netip.AddrPortFrom(v.IPv4, 7400)
	settings.Feed.Destinations = []netip.AddrPort{netip.AddrPortFrom(v.peer.IPv4, 7410), netip.AddrPortFrom(stranger, 7410)}
	var facts *Facts
	must(t, v.Do(func() (err error) { facts, err = Gather(settings); return err }))
	if want := []Route{{v.peer.IPv4, v.Interface}, {To: stranger}}; facts.Link.Name != v.Interface || !reflect.DeepEqual(facts.Routes, want) {
		t.Errorf("got %s with %v, want %v", facts.Link.Name, facts.Routes, want)
	}
}

func TestTopology(t *testing.T) {
	const pci, nic = "sys/devices/pci0/0000:01", "sys/devices/pci0/0000:01/virtio1/net/eth0"
	root := fstest.MapFS{"sys/class/net/eth0": {Mode: fs.ModeSymlink, Data: []byte("../../../" + nic)}}
	for name, text := range map[string]string{
		"sys/devices/system/cpu/online": "0-2,4", "sys/devices/system/cpu/isolated": "",
		"sys/devices/system/node/node0/cpulist": "0-1", "sys/devices/system/node/node1/cpulist": "2,4",
		nic + "/napi_defer_hard_irqs": "2", nic + "/gro_flush_timeout": "200000",
		nic + "/ifindex": "2", pci + "/numa_node": "1", pci + "/msi_irqs/9": "", pci + "/msi_irqs/10": "", pci + "/msi_irqs/11": "",
		"proc/irq/9/effective_affinity_list": "4", "proc/irq/9/smp_affinity_list": "0-4", "proc/irq/10/smp_affinity_list": "0-1",
	} {
		root[name] = &fstest.MapFile{Data: []byte(text + "\n")}
	}
	if got, want := readCPUs(root), (CPUs{Online: []int{0, 1, 2, 4}, Node: map[int]int{0: 0, 1: 0, 2: 1, 4: 1}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	want := Device{Node: 1, DeferIRQs: 2, FlushTimeout: 200000, Interrupts: []Interrupt{{9, []int{4}}, {10, []int{0, 1}}}}
	if got := readDevice(root, &netlink.LinkAttrs{Name: "eth0", Index: 2}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := readDevice(root, &netlink.LinkAttrs{Name: "eth0", Index: 3}); got.Err == nil {
		t.Errorf("took another namespace's eth0 for its own: %+v", got)
	}
}

func TestDisk(t *testing.T) {
	dir := t.TempDir()
	segment, absent := filepath.Join(dir, "000000000001.journal"), filepath.Join(dir, "new", "journal")
	must(t, os.WriteFile(segment, make([]byte, 100), 0o600))
	if disk := readDisk(dir); disk.Kept != 100 || disk.Free == 0 || disk.Denied || disk.NotFolder {
		t.Errorf("a journal: %+v", disk)
	}
	if disk := readDisk(absent); disk.Err != nil || disk.Kept != 0 || disk.Free == 0 {
		t.Errorf("a journal yet to be made: %+v", disk)
	}
	if _, err := os.Stat(filepath.Dir(absent)); err == nil {
		t.Error("looking made a folder")
	}
	if disk := readDisk(segment + "/journal"); !disk.NotFolder {
		t.Errorf("a file in the way: %+v", disk)
	}
}
