package stamp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"example.com/tommy/internal/clock/nicclock"
	"example.com/tommy/ptp/internal/pdelay"
)

const (
	// A NIC stamps a datagram before the kernel does, by at most maxLead. Any other stamp is
	// from another NIC's clock. maxLag allows for the error of a cross-timestamp.
	maxLead = 10_000_000
	maxLag  = 5_000
)

// nic converts one interface's stamps. A nil *nic converts none.
type nic struct {
	mu       sync.Mutex
	clock    *nicclock.Clock
	timeline *nicclock.Timeline
}

// openNIC returns nil if the socket is to use software stamps.
func openNIC(config Config, local netip.AddrPort) (*nic, error) {
	switch config.Timestamping {
	case "software":
		return nil, nil
	case "", "auto", "hardware":
	default:
		return nil, fmt.Errorf(`timestamping %q is unknown: choose "auto", "software" or "hardware"`, config.Timestamping)
	}
	var c *nicclock.Clock
	name, err := findInterface(config.Interface, local.Addr())
	if err != nil && config.Interface != "" {
		return nil, err
	}
	if err == nil {
		c, err = nicclock.Enable(config.Kernel.Device(name), local.Port() == pdelay.EventPort)
	}
	switch {
	case err == nil:
		return &nic{clock: c, timeline: nicclock.NewTimeline(c)}, nil
	case config.Timestamping == "hardware":
		return nil, fmt.Errorf(`hardware timestamping: %w, or set timestamping to "auto"`, err)
	}
	return nil, nil
}

func findInterface(name string, ip netip.Addr) (string, error) {
	links, err := net.Interfaces()
	if err != nil {
		return "", fmt.Errorf("list the interfaces: %w", err)
	}
	for _, link := range links {
		if link.Name == name || name == "" && hasAddress(link, ip) {
			return link.Name, nil
		}
	}
	if name != "" {
		return "", fmt.Errorf("there is no interface %q to stamp probes: choose one that ip link lists", name)
	}
	return "", fmt.Errorf("no interface has the address %v: name the interface that carries probes", ip)
}

func hasAddress(link net.Interface, ip netip.Addr) bool {
	addresses, _ := link.Addrs() // it may have gone since it was listed
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.Equal(ip.AsSlice()) {
			return true
		}
	}
	return false
}

// mark must come between reading a batch and converting its stamps, to reveal a step.
func (n *nic) mark(messages []Message) {
	if n == nil || len(messages) == 0 {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.timeline.Mark()
}

// best returns the best stamp among a message's control data that can be put on the steady clock.
func (n *nic) best(control []byte) (Stamp, bool) {
	software, hardware := find(control)
	if n != nil && hardware != 0 {
		n.mu.Lock()
		steady, ok := n.timeline.Steady(hardware)
		n.mu.Unlock()
		if lead := software - steady; ok && (software == 0 || lead > -maxLag && lead < maxLead) {
			return Stamp{steady, Hardware}, true
		}
	}
	return Stamp{software, Software}, software != 0
}

func (n *nic) close(err error) error {
	if n == nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return errors.Join(err, n.clock.Close())
}
