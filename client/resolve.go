package client

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

const lookupTimeout = 5 * time.Second

// hostName returns the host of a host:port, if that is a name and so may move.
func hostName(address string) (name string, ok bool) {
	name, _, _ = net.SplitHostPort(address)
	_, err := netip.ParseAddr(name)
	return name, name != "" && err != nil
}

// resolveAgain returns where a name is now. It prefers the current address, so that a name with
// several does not hop between them, and keeps to its family, which is the socket's.
func resolveAgain(ctx context.Context, name string, current netip.Addr) (netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, err := net.DefaultResolver.LookupNetIP(ctx, "ip", name)
	if err != nil {
		return current, err
	}
	for i := range found {
		found[i] = found[i].Unmap()
	}
	if slices.Contains(found, current) {
		return current, nil
	}
	for _, ip := range found {
		if ip.Is4() == current.Is4() {
			return ip, nil
		}
	}
	return current, fmt.Errorf("%s has moved from %s to %v, in another version of IP; connect anew", name, current, found)
}
