package dataplane

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// findInterface returns the interface that the config names or implies, or nil if it
// listens on a wildcard and names none.
func findInterface(config Config) (*net.Interface, error) {
	ip, name := config.Listen.Addr(), config.Interface
	if name == "" {
		name = ip.Zone()
	}
	if name != "" {
		device, err := net.InterfaceByName(name)
		if err != nil {
			return nil, fmt.Errorf("find interface %q: %w: choose one that ip link lists", name, err)
		}
		return device, nil
	}
	if ip.IsUnspecified() {
		return nil, nil
	}
	return interfaceWith(ip)
}

func interfaceWith(ip netip.Addr) (*net.Interface, error) {
	devices, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	for _, device := range devices {
		addresses, err := addressesOf(&device)
		if err != nil {
			return nil, err
		}
		if slices.Contains(addresses, ip) || ip.IsLoopback() && device.Flags&net.FlagLoopback != 0 {
			return &device, nil
		}
	}
	return nil, fmt.Errorf("no interface has the address %s: choose one that ip address lists", ip)
}

func addressesOf(device *net.Interface) ([]netip.Addr, error) {
	networks, err := device.Addrs()
	if err != nil {
		return nil, fmt.Errorf("list the addresses of %s: %w", device.Name, err)
	}
	var addresses []netip.Addr
	for _, network := range networks {
		if network, ok := network.(*net.IPNet); ok {
			addresses = append(addresses, toAddr(network.IP))
		}
	}
	return addresses, nil
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func interfaceIndex(device *net.Interface) uint32 {
	if device == nil {
		return 0
	}
	return uint32(device.Index)
}

// receiveQueues asks the driver, as ethtool -l does, through any socket of the device's
// namespace. Sysfs would describe the namespace that mounted it.
func receiveQueues(fd int, device *net.Interface) (int, error) {
	channels := struct {
		command                 uint32
		limits                  [4]uint32
		rx, tx, other, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&channels)}
	copy(request.name[:], device.Name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if errno != 0 && errno != unix.EOPNOTSUPP { // a driver with one queue need not answer
		return 0, fmt.Errorf("count the queues of %s: %w", device.Name, errno)
	}
	return max(int(channels.rx+channels.combined), 1), nil
}
