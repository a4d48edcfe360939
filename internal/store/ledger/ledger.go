package ledger

import (
	"errors"
	"math"

	"example.com/tommy/internal/protocol/feed"
	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
)

// Ledger is the state that the committed groups imply. Its zero value precedes all groups.
type Ledger struct {
	Session   mold.Session
	Next      uint64 // number of the next message
	Rank      uint64 // of the next batch
	Groups    uint64 // the serial of the last group
	Ended     bool   // the session was ended, so it cannot be resumed
	Epoch     uint64
	Threshold float64

	// Each table is indexed by client id.
	Done    [wire.MaxClient + 1]uint64 // all numbers up to here are on the feed or rejected
	Clients [wire.MaxClient + 1]Client
	Clocks  [wire.MaxClient + 1]Clock
}

// Client is what a sequencer must remember of a client beside its numbers.
type Client struct {
	Instance   uint64
	Live       bool // its watermark holds the others up
	Awaited    bool // it was live before a restart, and has not been seen since
	Suspended  bool
	Rejections Rejections
}

// Reasons why a group cannot be applied.
var (
	ErrNumber  = errors.New("the group does not follow the one before it")
	ErrNote    = errors.New("the group has a malformed note")
	ErrMessage = errors.New("the group has a malformed message")
)

// Apply advances the ledger by one group. After an error the ledger is of no use.
func (l *Ledger) Apply(group *Group) error {
	if group.Session != l.Session {
		l.Session, l.Next, l.Rank, l.Ended = group.Session, 1, 0, false
	}
	if group.First != l.Next || group.Serial != l.Groups+1 {
		return ErrNumber
	}
	if err := l.applyNotes(group.Notes); err != nil {
		return err
	}
	l.Next, l.Groups = group.Next(), group.Serial
	return l.applyMessages(group.Blocks, group.Count)
}

func (l *Ledger) applyNotes(notes []byte) error {
	for len(notes) > 0 {
		size, ok := l.applyNote(notes)
		if !ok {
			return ErrNote
		}
		notes = notes[size:]
	}
	return nil
}

// Mentions returns the clients whose logins, and whose clocks, are among notes that Apply has accepted.
func Mentions(notes []byte) (logins, clocks []uint16) {
	for len(notes) > 0 {
		size := 1
		switch notes[0] {
		case noteEpoch:
			size = epochSize
		case noteReject:
			size = RejectSize
		case noteMembership:
			size = membershipSize
		case noteLogin:
			size, logins = loginSize, append(logins, be.Uint16(notes[1:]))
		case noteClock:
			size, _ = new(Clock).parse(notes)
			clocks = append(clocks, be.Uint16(notes[1:]))
		}
		notes = notes[size:]
	}
	return logins, clocks
}

func (l *Ledger) applyNote(note []byte) (size int, ok bool) {
	switch kind := note[0]; {
	case kind == noteEnd:
		l.Ended = true
		return 1, true
	case kind == noteDataLoss:
		for id := range l.Clients {
			l.Clients[id].Instance = 0
		}
		return 1, true
	case kind == noteEpoch && len(note) >= epochSize:
		l.Epoch++
		l.Threshold = math.Float64frombits(be.Uint64(note[1:]))
		return epochSize, true
	case len(note) < membershipSize || be.Uint16(note[1:]) > wire.MaxClient:
		return 0, false
	}
	id := be.Uint16(note[1:])
	switch kind := note[0]; {
	case kind == noteMembership:
		c := &l.Clients[id]
		c.Live, c.Awaited, c.Suspended = note[3]&1 != 0, note[3]&2 != 0, note[3]&4 != 0
		return membershipSize, true
	case kind == noteLogin && len(note) >= loginSize:
		l.Clients[id].Instance = be.Uint64(note[3:])
		l.Done[id] = max(l.Done[id], be.Uint64(note[11:]))
		return loginSize, true
	case kind == noteReject && len(note) >= RejectSize:
		numbers := wire.Range{From: be.Uint64(note[3:]), To: be.Uint64(note[11:])}
		l.Clients[id].Rejections.Add(wire.Rejection{Range: numbers, Reason: wire.RejectReason(note[19])})
		l.Done[id] = max(l.Done[id], numbers.To)
		return RejectSize, true
	case kind == noteClock && len(note) >= clockFixedSize:
		return l.Clocks[id].parse(note)
	}
	return 0, false
}

func (l *Ledger) applyMessages(blocks []byte, count int) error {
	var event feed.Event
	for range count {
		message, rest, ok := mold.NextBlock(blocks)
		if !ok || len(message) == 0 {
			return ErrMessage
		}
		blocks = rest
		if message[0] == feed.TypeMembership {
			change, err := feed.ParseMembership(message)
			if err != nil || change.Client > wire.MaxClient {
				return ErrMessage
			}
			l.Clients[change.Client].apply(change)
			continue
		}
		if feed.ParseEvent(message, &event) != nil || event.Client > wire.MaxClient {
			return ErrMessage
		}
		l.Done[event.Client] = max(l.Done[event.Client], event.Number)
		l.Rank = event.Rank + 1
	}
	if len(blocks) != 0 {
		return ErrMessage
	}
	return nil
}

func (c *Client) apply(change feed.Membership) {
	c.Live = change.Change == feed.Joined
	c.Awaited = change.Reason == feed.ReasonRestart
	if change.Change == feed.Suspended || change.Change == feed.Resumed {
		c.Suspended = change.Change == feed.Suspended
	}
}
