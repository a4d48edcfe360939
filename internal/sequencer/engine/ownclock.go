package engine

import "example.com/tommy/internal/protocol/wire"

// ClockOf returns what a login is told of its own clock. An uncertain clock is unknown: its line
// may be stale, or only a guess.
func (e *Epoch) ClockOf(client uint16, token uint64) wire.Clock {
	status := &e.Clients[client]
	if status.Token != token || status.Uncertain {
		return wire.Clock{}
	}
	clock := e.Model.Clock(int(client))
	return wire.Clock{
		Known: true, Local: clock.Anchor, Reference: e.Model.Corrected(int(client), clock.Anchor),
		Drift: clock.Drift, Uncertainty: status.Uncertainty,
	}
}
