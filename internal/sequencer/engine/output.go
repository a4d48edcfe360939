package engine

import (
	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/store/ledger"
)

const (
	// groupTarget is the size at which a group takes nothing more until it is committed.
	groupTarget = 128 << 10
	// minRelease is the least number of events that the core is asked for at once.
	minRelease = 256
)

// output is the group that is being filled.
type output struct{ ledger.Group }

// newOutput has room for the most that an engine puts into a group.
func newOutput(maxBatch int) output {
	const perClient = ledger.MaxClockSize + (wire.MaxRejections+2)*ledger.RejectSize
	const notices = 4 * wire.MaxClient * feed.MembershipBlock
	release := max(maxBatch, minRelease) * (feed.EventOverhead + wire.MaxPayload)
	return output{ledger.Group{
		Notes:  make([]byte, 0, groupTarget+(wire.MaxClient+1)*perClient),
		Blocks: make([]byte, 0, groupTarget+release+notices),
	}}
}

func (o *output) hasRoom() bool { return len(o.Blocks) < groupTarget && len(o.Notes) < groupTarget }

func (o *output) next() {
	o.Serial++
	o.First, o.Count, o.Notes, o.Blocks = o.Next(), 0, o.Notes[:0], o.Blocks[:0]
}

func (o *output) announce(id uint16, change feed.Change, reason feed.Reason, now int64) {
	o.Blocks = feed.AppendMembership(o.Blocks, feed.Membership{Change: change, Client: id, Reason: reason, Time: now})
	o.Count++
}
