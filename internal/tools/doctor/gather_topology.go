package doctor

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

func readCPUs(root fs.FS) CPUs {
	online, onlineErr := readList(root, "sys/devices/system/cpu/online")
	isolated, isolatedErr := readList(root, "sys/devices/system/cpu/isolated")
	cpus := CPUs{Online: online, Isolated: isolated, Node: map[int]int{}, Err: errors.Join(onlineErr, isolatedErr)}
	const nodes = "sys/devices/system/node"
	entries, _ := fs.ReadDir(root, nodes) // absent from a kernel without NUMA
	for _, entry := range entries {
		if node, err := strconv.Atoi(strings.TrimPrefix(entry.Name(), "node")); err == nil {
			members, _ := readList(root, path.Join(nodes, entry.Name(), "cpulist"))
			for _, cpu := range members {
				cpus.Node[cpu] = node
			}
		}
	}
	return cpus
}

func readDevice(root fs.FS, link *netlink.LinkAttrs) Device {
	device := Device{Node: -1}
	// Sysfs describes the namespace that mounted it, where the name may be another interface's.
	folder := path.Join("sys/class/net", link.Name)
	index, _ := readText(root, folder+"/ifindex")
	address, _ := readText(root, folder+"/address")
	if index != strconv.Itoa(link.Index) || len(link.HardwareAddr) == 6 && address != link.HardwareAddr.String() {
		device.Err = errors.New("/sys does not show this network namespace")
		return device
	}
	folder = busFolder(root, folder)
	text, _ := readText(root, folder+"/numa_node")
	if node, err := strconv.Atoi(text); err == nil {
		device.Node = node
	}
	entries, _ := fs.ReadDir(root, folder+"/msi_irqs") // a virtual interface has none
	for _, entry := range entries {
		number, _ := strconv.Atoi(entry.Name())
		cpus, err := readList(root, path.Join("proc/irq", entry.Name(), "effective_affinity_list"))
		if errors.Is(err, fs.ErrNotExist) {
			cpus, err = readList(root, path.Join("proc/irq", entry.Name(), "smp_affinity_list"))
		}
		switch {
		case err == nil:
			device.Interrupts = append(device.Interrupts, Interrupt{number, cpus})
		case !errors.Is(err, fs.ErrNotExist): // a vector that the driver does not use has no folder
			device.Err = err
		}
	}
	slices.SortFunc(device.Interrupts, func(a, b Interrupt) int { return a.Number - b.Number })
	return device
}

// busFolder returns the folder of the PCI device behind an interface. Virtio has one in between.
func busFolder(root fs.FS, folder string) string {
	target, _ := fs.ReadLink(root, folder)
	for above := path.Join(path.Dir(folder), target); target != "" && above != "." && above != "/"; above = path.Dir(above) {
		if _, err := fs.Stat(root, above+"/msi_irqs"); err == nil {
			return above
		}
	}
	return folder + "/device"
}
