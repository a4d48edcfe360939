package gen

import "example.com/tommy/bench/internal/workload"

// maxBacklog bounds the events in all backlogs. Beyond it every client waits.
const maxBacklog = 1 << 20

// diverts reports whether a client's next event must join its backlog. A client that has stalled,
// or is logging in again, waits alone. Any other lack of room is overload, which slows the whole load.
func (f *fleet) diverts(client uint16) bool {
	g := &f.gateways[client-1]
	return len(g.backlog) > 0 || f.stall.frozen(client) || (client == f.stall.client || !g.Ready()) && !g.HasRoom(len(f.payload))
}

func (f *fleet) divert(event workload.Event) {
	g := &f.gateways[event.Client-1]
	g.backlog = append(g.backlog, event)
	f.backlogged++
}

// drainBacklogs has each client stamp as much of its backlog as it has room for.
func (f *fleet) drainBacklogs(now int64) {
	for i := 0; f.backlogged > 0 && i < len(f.gateways); i++ {
		for g := &f.gateways[i]; len(g.backlog) > 0 && g.HasRoom(len(f.payload)); g.backlog = g.backlog[1:] {
			f.stamp(g.backlog[0])
			f.backlogged--
			f.wake(uint16(i+1), now)
		}
	}
}

// horizon returns the true time before which a client has stamped all its events.
func (f *fleet) horizon(g *gateway) int64 {
	if len(g.backlog) > 0 {
		return g.backlog[0].Time
	}
	return f.present
}
