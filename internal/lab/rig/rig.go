// Package rig runs real tommy processes on one machine, for the demo, the benchmarks and tests.
// A rig is a folder with keys and journals, a host for each server and one for the clients, and
// whatever was started on them. Close removes it all. One goroutine at a time may change a rig.
package rig

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/tommy/client"
	"example.com/tommy/internal/config/certs"
	"example.com/tommy/internal/config/keys"
	"example.com/tommy/internal/lab/netlab"
)

// Patience bounds the wait for a process to start or stop, and for a cluster to settle.
const Patience = 10 * time.Second

// ErrNamespaces marks a failure to build the network.
var ErrNamespaces = errors.New("no private network")

// Config says what to build.
type Config struct {
	Program    string // the tommy binary; empty means the running program
	Servers    int    // more than one are replicas
	Clients    int    // clients 1 to this get keys; with none, the servers ask for no key
	Namespaces bool   // each host is a network namespace, which needs root; otherwise all are on loopback
	Datapath   string // of the servers and of Generate; empty means "udp"
	Settings   string // the servers' config file, in TOML; the rig's flags win over it
}

// Rig is the hosts, files and processes of one run.
type Rig struct {
	Config
	Dir     string
	Keys    string   // the folder of the clients' keys and the replicas' certificates
	Secrets [][]byte // by client id
	Lab     *netlab.Lab
	Client  *netlab.Host
	Servers []*Server        // not yet started
	Feeds   []netip.AddrPort // where servers publish; at first one multicast group

	cleanups []func() error
}

// New builds a rig. It starts nothing.
func New(config Config) (*Rig, error) {
	r := &Rig{Config: config}
	r.Datapath = cmp.Or(r.Datapath, "udp")
	for _, step := range []func() error{r.findProgram, r.makeFolder, r.buildNetwork, r.writeKeys, r.planServers} {
		if err := step(); err != nil {
			return nil, errors.Join(err, r.Close())
		}
	}
	return r, nil
}

// Defer adds to what Close does. The last added runs first.
func (r *Rig) Defer(cleanup func() error) { r.cleanups = append(r.cleanups, cleanup) }

// Close kills what still runs, and removes the network and the folder.
func (r *Rig) Close() (err error) {
	for _, cleanup := range slices.Backward(r.cleanups) {
		err = errors.Join(err, cleanup())
	}
	r.cleanups = nil
	return err
}

// Path returns where a file of the rig's folder is.
func (r *Rig) Path(name string) string { return filepath.Join(r.Dir, name) }

func (r *Rig) findProgram() (err error) {
	if r.Program == "" {
		r.Program, err = os.Executable()
	}
	return err
}

func (r *Rig) makeFolder() (err error) {
	if r.Dir, err = os.MkdirTemp("", "tommy-rig-"); err != nil {
		return fmt.Errorf("make a folder for the keys; set TMPDIR to a writable one: %w", err)
	}
	r.Defer(func() error { return os.RemoveAll(r.Dir) })
	r.Keys = r.Path("keys")
	return errors.Join(os.Mkdir(r.Keys, 0o700), os.WriteFile(r.Path(settingsFile), []byte(r.Settings), 0o600))
}

func (r *Rig) buildNetwork() (err error) {
	switch servers := r.Config.Servers; {
	case !r.Namespaces:
		addresses := slices.Repeat([]netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}, max(servers, 1)+1)
		for i := 0; i < servers && servers > 1; i++ {
			// On an address of its own, no outgoing connection takes a replica's port while it is down.
			addresses[i] = netip.AddrFrom4([4]byte{127, 79, 0, byte(i + 1)})
		}
		r.Lab = netlab.NewLoopback(addresses...)
	case servers <= 1:
		r.Lab, err = netlab.NewPair(1)
	default:
		r.Lab, err = netlab.NewSwitched(servers + 1)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNamespaces, err)
	}
	r.Defer(r.Lab.Close)
	r.Client = r.Lab.Hosts[len(r.Lab.Hosts)-1]
	feed, err := r.NewFeed(true)
	r.Feeds = []netip.AddrPort{feed}
	return err
}

// writeKeys does without keys.Write, which would sync each of up to a thousand files.
func (r *Rig) writeKeys() (err error) {
	r.Secrets = make([][]byte, r.Clients+1)
	for id := 1; id <= r.Clients && err == nil; id++ {
		r.Secrets[id] = make([]byte, keys.Size)
		_, _ = rand.Read(r.Secrets[id]) // never fails
		err = os.WriteFile(keys.Path(r.Keys, uint16(id)), fmt.Appendf(nil, "%x\n", r.Secrets[id]), 0o600)
	}
	return err
}

func (r *Rig) planServers() (err error) {
	var replicas []int
	for i, host := range r.Lab.Hosts[:r.Config.Servers] {
		s := newServer(r, i+1, host)
		if r.Servers = append(r.Servers, s); r.Config.Servers > 1 {
			s.Members, replicas = r.Config.Servers, append(replicas, s.Number)
			if s.Peer, err = FreeAddress(host); err != nil {
				return err
			}
		}
	}
	if len(replicas) > 0 {
		_, err = certs.Issue(r.Keys, replicas)
	}
	return err
}

func holdPort(host *netlab.Host) (held netip.AddrPort, release func() error, err error) {
	err = host.Do(func() error {
		listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(netip.AddrPortFrom(host.IPv4, 0)))
		if err != nil {
			return fmt.Errorf("find a free port: %w", err)
		}
		held, release = netip.AddrPortFrom(host.IPv4, listener.Addr().(*net.TCPAddr).AddrPort().Port()), listener.Close
		return nil
	})
	return held, release, err
}

// FreeAddress returns a TCP address that is free now, for a process that cannot pick its own.
func FreeAddress(host *netlab.Host) (netip.AddrPort, error) {
	address, release, err := holdPort(host)
	if err != nil {
		return address, err
	}
	return address, release()
}

// NewFeed returns a multicast group, or else a loopback address, that no other rig uses. It is
// named after a port that this rig holds, so the kernel keeps rigs apart. Its own port is below
// those that the kernel hands out.
func (r *Rig) NewFeed(multicast bool) (netip.AddrPort, error) {
	held, release, err := holdPort(r.Client)
	if err != nil {
		return held, err
	}
	r.Defer(release)
	address := [4]byte{127, 78, byte(held.Port() >> 8), byte(held.Port())}
	if multicast {
		address[0] = 239
	}
	return netip.AddrPortFrom(netip.AddrFrom4(address), 20000+held.Port()%10000), nil
}

// Subscribe opens a subscriber on the clients' host, until the rig closes. Unless the config
// names others, it follows the rig's feeds and re-requests from each server that has an address.
func (r *Rig) Subscribe(config client.SubscriberConfig) (subscriber *client.Subscriber, err error) {
	config.Interface = r.Client.Interface
	if config.Feeds == nil {
		for _, feed := range r.Feeds {
			config.Feeds = append(config.Feeds, feed.String())
		}
	}
	if config.Rerequest == nil {
		config.Rerequest = r.addresses(func(s *Server) netip.AddrPort { return s.Rerequest })
	}
	if err = r.Client.Do(func() error { subscriber, err = client.Subscribe(config); return err }); err == nil {
		r.Defer(subscriber.Close)
	}
	return subscriber, err
}

// Sequencers returns where clients reach each server that has an address.
func (r *Rig) Sequencers() []string {
	return r.addresses(func(s *Server) netip.AddrPort { return s.Listen })
}

func (r *Rig) addresses(of func(*Server) netip.AddrPort) (addresses []string) {
	for _, s := range r.Servers {
		if of(s).Port() != 0 {
			addresses = append(addresses, of(s).String())
		}
	}
	return addresses
}

// Await polls until there is no obstacle. When the limit has passed, it returns the last one.
func Await(ctx context.Context, limit, interval time.Duration, obstacle func() error) error {
	for deadline := time.Now().Add(limit); ; time.Sleep(interval) {
		switch err := obstacle(); {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case time.Now().After(deadline):
			return fmt.Errorf("after %v: %w", limit, err)
		}
	}
}

// Unless returns an obstacle for Await unless a condition holds.
func Unless(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}
