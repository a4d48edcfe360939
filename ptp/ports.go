package ptp

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock/stamp"
	"example.com/tommy/internal/protocol/pdelay"
)

// firstExtraPort is just above the ports that Linux hands out, so that the extra ones take none
// that another program was given a moment ago, and a firewall's rule can name them.
const firstExtraPort = 61000

// port is a socket that probes leave from. The first is the configured one.
type port struct {
	*stamp.Socket
	awaited int // flights that lack a reply
}

// openExtraPorts takes the first free ones. Port 319 gets none: it is chosen for a NIC that stamps no other.
func (p *Prober) openExtraPorts(config stamp.Config) error {
	first := p.end.Socket
	p.ports = append(p.ports, port{Socket: first})
	if first.LocalAddr().Port() == pdelay.EventPort {
		return nil
	}
	for number := firstExtraPort; len(p.ports) < Ports && number <= math.MaxUint16; number++ {
		config.Listen = netip.AddrPortFrom(first.LocalAddr().Addr(), uint16(number))
		socket, err := first.Sibling(config)
		if errors.Is(err, unix.EADDRINUSE) {
			continue
		}
		if err == nil {
			p.ports = append(p.ports, port{Socket: socket})
			err = socket.Detach()
		}
		if err != nil {
			return fmt.Errorf("extra probe port %d: %w", number, err)
		}
	}
	return nil
}

const (
	// After maxSilence unanswered probes in a row from the extra ports, only the first is used.
	maxSilence = 4
	// The exchanges between two trials of an extra port double from leastRest, restDoublings times.
	leastRest, restDoublings = minExchanges, 7
	// reopenEvery is how many probes pass before single ports that were given up get another chance.
	reopenEvery = 4096
)

// reachability is which of the ports one client answers. A firewall may pass only the first, so
// the others wait until a trial is answered. Trials come on top of the usual probes.
type reachability struct {
	open         bool // the extra ports are in use
	silence      int  // probes from them since the last answer
	trials, rest int  // since they were last open; exchanges since the last trial

	probes           int
	doubted, givenUp portSet // unanswered once, and twice
}

// next returns the port for a probe, among so many, and whether the probe is a trial.
func (r *reachability) next(e *Estimator, ports int) (port int, trial bool) {
	if r.open && r.silence >= maxSilence {
		r.open, r.trials, r.rest = false, 0, 0
	}
	if !r.open {
		if ports == 1 || r.rest < leastRest<<min(r.trials, restDoublings) {
			return 0, false
		}
		r.trials, r.rest = r.trials+1, 0
		return 1 + (r.trials-1)%(ports-1), true
	}
	if r.probes++; r.probes%reopenEvery == 0 {
		r.givenUp = 0
	}
	if port = e.nextPort(r.givenUp | ^portSet(0)<<ports); port != 0 {
		r.silence++
		r.givenUp |= r.doubted & (1 << port)
		r.doubted |= 1 << port
	}
	return port, false
}

func (r *reachability) answered(port int) {
	if port == 0 {
		r.rest++
		return
	}
	r.open, r.silence = true, 0
	r.doubted &^= 1 << port
	r.givenUp &^= 1 << port
}
