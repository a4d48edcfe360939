package ptp

import (
	"math"

	"example.com/tommy/ptp/internal/envelope"
)

// Ports is how many UDP ports probes leave from. Switches choose among equal-cost paths by a hash
// of the ports, for each direction by itself, so one port may go out by a long path and come back
// by a short one. Over many ports, the fastest probes of both directions take the shortest. With
// 8 paths, 64 ports miss it in one direction out of 5,000.
const Ports = 64

const (
	// portMemory is how many exchanges back the fastest ports are sought. Much further, and the
	// clock's wander would outweigh the differences between paths.
	portMemory = 192
	// favourites is how many of a direction's fastest exchanges lend their ports in turn.
	favourites = 2
)

// purpose is why a port was chosen: envelope.Forward or Backward for its speed that way, or exploring.
type purpose uint8

const exploring purpose = 2

// portSet has a bit for each port.
type portSet uint64

func (s portSet) has(port int) bool { return s>>port&1 != 0 }

// paths chooses the port of each probe. Plain rotation would leave few probes on the shortest
// path, and fewer still that find its queues empty. So only a third rotate, and the rest go from
// the ports that were lately fastest in each direction. Where all paths are alike, nothing is lost.
type paths struct {
	recent [portMemory]struct {
		points [2]envelope.Point
		port   uint8
	}
	added, chosen, rotation int
	purposes                [Ports]purpose // of each port's last probe
}

func (p *paths) add(port int, points [2]envelope.Point) {
	newest := &p.recent[p.added%portMemory]
	newest.points, newest.port = points, uint8(port)
	p.added++
}

// choose returns a port that is not closed. Port 0 never is.
func (p *paths) choose(band *envelope.Band, closed portSet) int {
	p.chosen++
	port, why := -1, purpose(p.chosen%3)
	if why != exploring && p.added >= Ports {
		port = p.fastest(band, int(why), closed)[p.chosen/3%favourites]
	}
	for port < 0 || closed.has(port) {
		p.rotation++
		port, why = p.rotation%Ports, exploring
	}
	p.purposes[port] = why
	return port
}

// fastest returns the ports of a direction's fastest recent exchanges, or -1 for want of any.
func (p *paths) fastest(band *envelope.Band, direction int, closed portSet) (ports [favourites]int) {
	var least [favourites]float64
	for i := range ports {
		ports[i], least[i] = -1, math.Inf(1)
	}
	for i := range min(p.added, portMemory) {
		port, excess := int(p.recent[i].port), band.Excess(direction, p.recent[i].points[direction])
		if closed.has(port) {
			continue
		}
		for rank := range ports {
			if excess < least[rank] {
				ports[rank], least[rank], port, excess = port, excess, ports[rank], least[rank]
			}
		}
	}
	return ports
}

// NextPort says which port the next probe should leave from, as an index below Ports.
// Call it once for each probe, and give the exchange to AddFrom.
func (e *Estimator) NextPort() int { return e.nextPort(0) }

func (e *Estimator) nextPort(closed portSet) int { return e.paths.choose(e.tracker.Band(), closed&^1) }

// AddFrom is Add for a probe that left from the port that NextPort gave.
func (e *Estimator) AddFrom(port int, x Exchange) { e.add(int(uint(port)%Ports), x) }
