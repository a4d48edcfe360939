package doctor

import (
	"errors"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// tryPointers has the verifier judge a program that compares a packet's start with its end, as
// Tommy's does. Distributions backport what allows that without CAP_PERFMON, so the kernel's version
// does not tell. The program is never attached.
func tryPointers() error {
	const start, end = 0, 4 // in struct xdp_md
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, start, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, end, asm.Word),
		asm.Mov.Imm(asm.R0, 0),
		asm.JGT.Reg(asm.R2, asm.R3, "exit"),
		asm.Mov.Imm(asm.R0, 1),
		asm.Return().WithSymbol("exit"),
	}})
	if err != nil {
		return err
	}
	return program.Close()
}

// readDriver returns the name that ethtool -i shows, and whether rxvlan is on.
func readDriver(name string) (driver string, stripsTags bool, err error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", false, err
	}
	defer unix.Close(fd)
	info, err := unix.IoctlGetEthtoolDrvinfo(fd, name)
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) { // loopback has no driver
		return "", false, err
	}
	flags := struct{ command, set uint32 }{command: unix.ETHTOOL_GFLAGS}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&flags)}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return "", false, errno
	}
	const rxVLAN = 1 << 8 // ETH_FLAG_RXVLAN
	return unix.ByteSliceToString(info.Driver[:]), flags.set&rxVLAN != 0, nil
}

// findVLAN names a VLAN device on top of an interface by which the listening address is reached, if any.
func findVLAN(parent int, listen netip.Addr) (string, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return "", err
	}
	above := []int{parent}
	for _, link := range links { // in order of index, so a parent comes first
		attrs := link.Attrs()
		if link.Type() != "vlan" || attrs.NetNsID >= 0 || !slices.Contains(above, attrs.ParentIndex) {
			continue
		}
		above = append(above, attrs.Index)
		addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
		if err != nil {
			return "", err
		}
		if slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return listen.IsUnspecified() || a.IP.Equal(listen.AsSlice()) }) {
			return attrs.Name, nil
		}
	}
	return "", nil
}
