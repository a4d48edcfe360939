package ledger

import (
	"errors"
	"math"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/protocol/wire"
)

const (
	checkpointHeader = 51
	groupHeader      = 42
	clientNotes      = 19 + 4 + 11 // a login, its membership, and how far it is overtaken
)

// MaxCheckpoint bounds an encoded ledger.
const MaxCheckpoint = checkpointHeader + 256 + (wire.MaxClient+1)*(clientNotes+wire.MaxRejections*RejectSize+MaxClockSize)

// Errors of the decoders.
var (
	ErrCheckpoint = errors.New("the checkpoint is malformed")
	ErrGroup      = errors.New("the group's header is malformed")
)

// AppendCheckpoint encodes the whole ledger: session 10, next message 8, next rank 8, groups 8,
// epoch 8, threshold 8, ended 1, then the notes that rebuild each client.
func (l *Ledger) AppendCheckpoint(dst []byte) []byte {
	dst = append(dst, l.Session[:]...)
	for _, field := range [...]uint64{l.Next, l.Rank, l.Groups, l.Epoch, math.Float64bits(l.Threshold)} {
		dst = be.AppendUint64(dst, field)
	}
	dst = append(dst, bit(l.Ended, 1))
	if r := &l.Reach; l.version >= 2 {
		dst = be.AppendUint64(append(dst, noteVersion, l.version, noteReach), uint64(l.Deadline))
		dst = be.AppendUint64(be.AppendUint64(dst, uint64(r.Floor)), uint64(r.Latest))
		dst = be.AppendUint64(be.AppendUint16(dst, r.Client), uint64(r.Second))
		dst = be.AppendUint64(dst, uint64(r.Earlier))
		dst = appendSeal(dst, 0, l.Checksum)
	}
	for id := range uint16(wire.MaxClient + 1) {
		c, clock := &l.Clients[id], &l.Clocks[id]
		if c.Instance != 0 || l.Done[id] != 0 {
			dst = AppendLogin(dst, id, c.Instance, l.Done[id])
		}
		if flags := bit(c.Live, 1) | bit(c.Awaited, 2) | bit(c.Suspended, 4) | bit(c.Measured, 8); flags != 0 {
			dst = append(be.AppendUint16(append(dst, noteMembership), id), flags)
		}
		if c.Overtaken {
			dst = be.AppendUint64(be.AppendUint16(append(dst, noteOvertaken), id), uint64(c.LateUpTo))
		}
		for _, run := range c.Rejections.Runs() {
			dst = AppendReject(dst, id, run)
		}
		if clock.Size > 0 {
			dst = AppendClock(dst, id, clock.Core(), clock.Uncertainty, clock.Stamps)
			dst = AppendBound(dst, id, clock.Bound)
		}
	}
	return dst
}

// Restore replaces the ledger with a checkpoint's.
func (l *Ledger) Restore(checkpoint []byte) error {
	if len(checkpoint) < checkpointHeader {
		return ErrCheckpoint
	}
	*l = Ledger{}
	copy(l.Session[:], checkpoint)
	l.Next, l.Rank, l.Groups = be.Uint64(checkpoint[10:]), be.Uint64(checkpoint[18:]), be.Uint64(checkpoint[26:])
	l.Epoch, l.Threshold = be.Uint64(checkpoint[34:]), math.Float64frombits(be.Uint64(checkpoint[42:]))
	l.Ended = checkpoint[50] != 0
	if l.applyNotes(checkpoint[checkpointHeader:]) != nil {
		return ErrCheckpoint
	}
	return nil
}

// Position returns a checkpoint's session and next message number, without restoring it.
func Position(checkpoint []byte) (session mold.Session, next uint64) {
	if len(checkpoint) < checkpointHeader {
		return session, 0
	}
	return mold.Session(checkpoint), be.Uint64(checkpoint[10:])
}

// AppendHeader encodes what precedes a group's notes and blocks: serial 8, time 8, session 10,
// first 8, count 4, size of the notes 4.
func (g *Group) AppendHeader(dst []byte) []byte {
	dst = be.AppendUint64(be.AppendUint64(dst, g.Serial), uint64(g.Time))
	dst = be.AppendUint64(append(dst, g.Session[:]...), g.First)
	return be.AppendUint32(be.AppendUint32(dst, uint32(g.Count)), uint32(len(g.Notes)))
}

// Append encodes the whole group.
func (g *Group) Append(dst []byte) []byte {
	return append(append(g.AppendHeader(dst), g.Notes...), g.Blocks...)
}

// Size returns the length of the encoded group.
func (g *Group) Size() int { return groupHeader + len(g.Notes) + len(g.Blocks) }

// Parse decodes a group, whose notes and blocks then point into encoded.
func (g *Group) Parse(encoded []byte) error {
	if len(encoded) < groupHeader || uint64(be.Uint32(encoded[38:])) > uint64(len(encoded)-groupHeader) {
		return ErrGroup
	}
	g.Serial, g.Time = be.Uint64(encoded), int64(be.Uint64(encoded[8:]))
	copy(g.Session[:], encoded[16:])
	g.First, g.Count = be.Uint64(encoded[26:]), int(be.Uint32(encoded[34:]))
	blocks := groupHeader + int(be.Uint32(encoded[38:]))
	g.Notes, g.Blocks = encoded[groupHeader:blocks], encoded[blocks:]
	return nil
}

func bit(set bool, value byte) byte {
	if set {
		return value
	}
	return 0
}
