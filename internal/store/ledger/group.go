// Package ledger defines groups, the unit in which the sequencer commits its output, and the
// state that follows from applying them in order. The same code serves a running sequencer
// and whoever reads its groups later, so the two cannot disagree.
package ledger

import (
	"encoding/binary"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
)

// Group is committed whole or not at all. Its notes take effect before its messages, and it
// ends at the end of a batch.
type Group struct {
	Serial  uint64 // counts the groups of a journal, from 1
	Time    int64  // when it was committed
	Session mold.Session
	First   uint64 // number of the first message, or of the next if there is none
	Count   int
	Notes   []byte // what the feed does not carry: logins, rejections and epochs
	Blocks  []byte // feed messages, as Mold message blocks
}

// Empty reports whether the group has nothing to commit.
func (g *Group) Empty() bool { return len(g.Notes) == 0 && len(g.Blocks) == 0 }

// Next returns the number that follows the group's messages.
func (g *Group) Next() uint64 { return g.First + uint64(g.Count) }

// A note is its kind, then fields whose layout the kind fixes.
const (
	noteLogin    = 'L' // client 2, instance 8, last number 8
	noteReject   = 'R' // client 2, from 8, to 8, reason 1
	noteEpoch    = 'P' // threshold 8
	noteClock    = 'C' // see AppendClock
	noteEnd      = 'Z'
	noteDataLoss = 'D'
	// Only in checkpoints: client 2, flags 1 (live 1, awaited 2, suspended 4).
	noteMembership = 'S'

	loginSize = 19
	// RejectSize is the size of a rejection's note.
	RejectSize = 20
)

var be = binary.BigEndian

// AppendLogin notes that an instance of a client goes on from the number last.
func AppendLogin(notes []byte, client uint16, instance, last uint64) []byte {
	notes = be.AppendUint16(append(notes, noteLogin), client)
	return be.AppendUint64(be.AppendUint64(notes, instance), last)
}

// AppendReject notes a run of events that will not appear on the feed.
func AppendReject(notes []byte, client uint16, run wire.Rejection) []byte {
	notes = be.AppendUint16(append(notes, noteReject), client)
	notes = be.AppendUint64(be.AppendUint64(notes, run.From), run.To)
	return append(notes, byte(run.Reason))
}

// AppendEnd notes that the Mold session ends with this group.
func AppendEnd(notes []byte) []byte { return append(notes, noteEnd) }

// AppendDataLoss notes that groups may have been lost before this one, and logins with them. So no
// instance is known any more, and any may resume.
func AppendDataLoss(notes []byte) []byte { return append(notes, noteDataLoss) }
