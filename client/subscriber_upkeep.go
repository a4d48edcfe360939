package client

import (
	"context"
	"fmt"
	"net/netip"
	"time"
)

const (
	upkeepInterval = 250 * time.Millisecond
	// interfacePatience is how long every feed's interface may be gone before Next fails.
	interfacePatience = 5 * time.Second
)

// upkeep follows changes to the network under a Subscriber: interfaces that are deleted and made
// again, and names that move. It opens no socket after Subscribe, since Next may be called from
// another network namespace.
type upkeep struct {
	links   linkWatch // valid if there are groups
	groups  []*group
	servers []*requestServer
	due     time.Time
	heardAt time.Time // when some feed last had its interface
}

// group is a feed socket's membership of a multicast group.
type group struct {
	feedEndpoint
	fd       int
	device   string
	lost     error // why it is not joined, or nil
	reported bool  // the user knows that it is lost
}

// requestServer is a re-request server's socket.
type requestServer struct {
	feedEndpoint
	fd         int
	name       string // empty if it was given by address
	unanswered bool   // it has not replied since the last request
	resolving  bool
	resolved   chan netip.Addr
}

// maintain does the upkeep if it is due. It fails while no feed can be heard.
func (s *feedSockets) maintain(notify func(name string, err error)) error {
	now := time.Now()
	if now.Before(s.due) {
		return nil
	}
	s.due = now.Add(upkeepInterval)
	if err := s.set.control(s.repairAll); err != nil {
		return err
	}
	lost, known := 0, 0
	for _, g := range s.groups {
		if g.lost != nil {
			if lost++; g.reported {
				known++
			}
		}
		if g.reported != (g.lost != nil) {
			if g.reported = !g.reported; notify != nil {
				notify(g.device, g.lost)
			}
		}
	}
	if lost == 0 || lost < s.feeds || known < lost {
		s.heardAt = now
	} else if now.Sub(s.heardAt) > interfacePatience {
		return fmt.Errorf("%w: %w; restore it, or name another", ErrNoInterface, s.groups[0].lost)
	}
	return nil
}

func (s *feedSockets) repair() {
	if len(s.groups) > 0 {
		s.leaveDeleted()
	}
	for _, g := range s.groups {
		if g.lost != nil {
			if g.lost = g.rejoin(); g.lost != nil {
				g.lost = fmt.Errorf("cannot join %s on %q again: %w", g.ip, g.device, g.lost)
			}
		}
	}
	for _, server := range s.servers {
		server.follow()
	}
}

// follow looks up the name of a server that leaves requests unanswered. A lookup may take
// seconds, so it runs beside Next. If it fails, the address stays, and the gap ends in ErrGap.
func (r *requestServer) follow() {
	select {
	case ip := <-r.resolved:
		moved := feedEndpoint{ip: ip, port: r.port}
		if r.resolving = false; ip != r.ip && moved.connect(r.fd) == nil {
			r.feedEndpoint = moved
		}
	default:
	}
	if r.name != "" && r.unanswered && !r.resolving {
		r.resolving, r.unanswered = true, false
		go func(current netip.Addr) {
			ip, _ := resolveAgain(context.Background(), r.name, current)
			r.resolved <- ip
		}(r.ip)
	}
}
