package ledger

import (
	"errors"
	"hash/crc32"
)

// From version 2 on, the history has a running checksum. The sequencer that makes a group seals
// it with a last note: the checksum before the group, and the checksum after it. So whoever holds
// a group can tell whether it is intact, and whoever applies it, whether it continues the same history.

const sealSize = 9

// Reasons why a sealed group is refused.
var (
	ErrChecksum = errors.New("the group is not what its sequencer made: it fails the history's checksum")
	ErrDiverged = errors.New("the group continues another history than this one")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum runs on from before, over the group with so many bytes of its notes.
func (g *Group) checksum(before uint32, notes int) uint32 {
	header := g.AppendHeader(g.scratch[:0])[:groupHeader-4] // without the notes' size, which the seal changes
	sum := crc32.Update(before, castagnoli, header)
	return crc32.Update(crc32.Update(sum, castagnoli, g.Notes[:notes]), castagnoli, g.Blocks)
}

// Seal ends a finished group's notes with the checksums, and returns the one after it.
func (g *Group) Seal(before uint32) (after uint32) {
	after = g.checksum(before, len(g.Notes))
	g.Notes = appendSeal(g.Notes, before, after)
	return after
}

// Unseal undoes Seal, so that the group can grow.
func (g *Group) Unseal() { g.Notes = g.Notes[:len(g.Notes)-sealSize] }

func appendSeal(notes []byte, before, after uint32) []byte {
	return be.AppendUint32(be.AppendUint32(append(notes, noteSeal), before), after)
}

// Checksums returns those of the group's seal, if it has one, and an error unless it is intact.
func (g *Group) Checksums() (before, after uint32, sealed bool, err error) {
	var last []byte
	for notes := g.Notes; len(notes) > 0; {
		if last, notes = cutNote(notes); last == nil {
			return 0, 0, false, ErrNote
		}
	}
	if last == nil || last[0] != noteSeal {
		return 0, 0, false, nil
	}
	before, after = be.Uint32(last[1:]), be.Uint32(last[5:])
	if g.checksum(before, len(g.Notes)-sealSize) != after {
		err = ErrChecksum
	}
	return before, after, true, err
}

// Check returns an error unless a group is intact, and is the next of this history.
func (l *Ledger) Check(group *Group) error {
	before, _, sealed, err := group.Checksums()
	next := l.Next
	if group.Session != l.Session {
		next = 1
	}
	switch {
	case err != nil:
		return err
	case group.First != next || group.Serial != l.Groups+1:
		return ErrNumber
	case sealed && before != l.Checksum:
		return ErrDiverged
	}
	return nil
}
