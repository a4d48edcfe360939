// Package ledger defines groups, the unit in which the sequencer commits its output, and the
// state that follows from applying them in order. The same code serves a running sequencer
// and whoever reads its groups later, so the two cannot disagree.
package ledger

import (
	"encoding/binary"

	"example.com/tommy/internal/protocol/mold"
)

// Group is committed whole or not at all. Its notes take effect before its messages, and it
// ends at the end of a batch.
type Group struct {
	Serial  uint64 // counts the groups of a journal, from 1
	Time    int64  // when it was committed
	Session mold.Session
	First   uint64 // number of the first message, or of the next if there is none
	Count   int
	Notes   []byte // what the feed does not carry: logins, rejections, epochs and deadlines
	Blocks  []byte // feed messages, as Mold message blocks

	scratch [groupHeader]byte // keeps the checksum's input off the heap
}

// Empty reports whether the group has nothing to commit.
func (g *Group) Empty() bool { return len(g.Notes) == 0 && len(g.Blocks) == 0 }

// Next returns the number that follows the group's messages.
func (g *Group) Next() uint64 { return g.First + uint64(g.Count) }

// Version returns the format to which the group raises the ledger, or 0.
func (g *Group) Version() uint8 {
	if len(g.Notes) > 1 && g.Notes[0] == noteVersion {
		return g.Notes[1]
	}
	return 0
}

var be = binary.BigEndian
