package engine

import "example.com/tommy/internal/protocol/wire"

// client is one gateway's record. Each part has one owner, which the others ask for changes.
// What each event touches comes first, to share cache lines.
type client struct {
	id                 uint16
	isActive, isUrgent bool // it is in the clientTable's list of that name

	counts   ClientCounts
	presence presence    // of liveness
	rate     rateLimit   // of admission
	stream   stream      // of admission
	login    login       // of logins
	floor    floorState  // of floor
	clock    clientClock // of clockModels
	acks     ackState    // of acker
}

// clientTable holds every client that was ever admitted.
type clientTable struct {
	byID   [wire.MaxClient + 1]*client
	active []*client // those with a login, or with one to clean up after
	urgent []*client // those that cannot wait for the sweep
}

func newClientTable() clientTable {
	return clientTable{active: make([]*client, 0, wire.MaxClient), urgent: make([]*client, 0, wire.MaxClient)}
}

func (t *clientTable) activate(c *client) {
	if !c.isActive {
		c.isActive, t.active = true, append(t.active, c)
	}
}

func (t *clientTable) deactivate(index int) {
	last := len(t.active) - 1
	t.active[index].isActive = false
	t.active[index], t.active = t.active[last], t.active[:last]
}

// reviewSoon has the next Advance review a client.
func (t *clientTable) reviewSoon(c *client) {
	if !c.isUrgent {
		c.isUrgent, t.urgent = true, append(t.urgent, c)
	}
}
