package inspect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"example.com/tommy/internal/protocol/mold"
	"example.com/tommy/internal/store/journal"
	"example.com/tommy/internal/store/ledger"
)

// Comparison says how two journals stand to each other, from the first group that both still keep.
type Comparison struct {
	Journals [2]Summary `json:"journals"`
	// Relation is "same", "prefix", "different", or "disjoint" if they keep no group in common.
	Relation string `json:"relation"`
	Groups   uint64 `json:"common_groups"`
	Shorter  string `json:"shorter,omitempty"` // the folder of the prefix
	// Where different journals part: the group, and each one's first message that the other lacks.
	Group    uint64     `json:"group,omitempty"`
	Messages *[2]Number `json:"messages,omitempty"`
	// Earlier means that the checksums show them to have parted before the groups that both keep.
	Earlier bool `json:"earlier,omitempty"`

	paths [2]string
}

// Number names a message.
type Number struct {
	Session string `json:"session"`
	Message uint64 `json:"message"`
}

// Compare verifies two journals, and then reads them side by side. It compares the bytes, so it
// needs no running checksum.
func Compare(ctx context.Context, disks [2]journal.Disk) (c Comparison, err error) {
	var sides [2]cursor
	for i, disk := range disks {
		if c.Journals[i], err = Verify(ctx, disk); err != nil {
			return c, err
		}
		if sides[i].reader, err = journal.NewReader(disk); err != nil {
			return c, err
		}
		defer sides[i].reader.Close()
		c.paths[i], sides[i].ctx = disk.Path(""), ctx
		sides[i].nextGroup()
	}
	c.compare(&sides[0], &sides[1])
	return c, errors.Join(sides[0].err, sides[1].err)
}

func (c *Comparison) compare(a, b *cursor) {
	for a.group != nil && b.group != nil && a.group.Serial != b.group.Serial {
		if a.group.Serial < b.group.Serial {
			a.nextGroup()
		} else {
			b.nextGroup()
		}
	}
	var one, other []byte
	for ; a.group != nil && b.group != nil; c.Groups++ {
		if one, other = a.group.Append(one[:0]), b.group.Append(other[:0]); !bytes.Equal(one, other) {
			c.locate(a, b)
			return
		}
		a.nextGroup()
		b.nextGroup()
	}
	switch {
	case c.Groups == 0:
		c.Relation = "disjoint"
	case a.group != nil:
		c.Relation, c.Shorter = "prefix", c.paths[1]
	case b.group != nil:
		c.Relation, c.Shorter = "prefix", c.paths[0]
	default:
		c.Relation = "same"
	}
}

// locate goes on from the first groups that differ, perhaps only in their notes, to the first messages that do.
func (c *Comparison) locate(a, b *cursor) {
	ours, _, weSeal, _ := a.group.Checksums()
	theirs, _, theySeal, _ := b.group.Checksums()
	c.Relation, c.Group, c.Earlier = "different", a.group.Serial, weSeal && theySeal && ours != theirs
	for {
		number, message := a.nextMessage()
		otherNumber, other := b.nextMessage()
		if message == nil || other == nil {
			return
		}
		if number != otherNumber || !bytes.Equal(message, other) {
			c.Messages = &[2]Number{number, otherNumber}
			return
		}
	}
}

// Agree reports whether the journals are shown to hold one history.
func (c Comparison) Agree() bool { return c.Relation == "same" || c.Relation == "prefix" }

func (c Comparison) String() (text string) {
	for i, summary := range c.Journals {
		text += fmt.Sprintf("%s\n%s\n", c.paths[i], summary)
	}
	switch c.Relation {
	case "same":
		return text + fmt.Sprintf("same: they end together, and the %d groups that both keep are equal\n", c.Groups)
	case "prefix":
		return text + fmt.Sprintf("prefix: %s ends first, and the %d groups that both keep are equal\n", c.Shorter, c.Groups)
	case "disjoint":
		return text + "disjoint: they keep no group in common, so they cannot be compared\n"
	}
	if c.Earlier {
		text += fmt.Sprintf("different: their checksums part before group %d, the first that both keep\n", c.Group)
	} else {
		text += fmt.Sprintf("different: they part at group %d\n", c.Group)
	}
	if c.Messages == nil {
		return text + "no message that both keep differs\n"
	}
	for i, number := range c.Messages {
		text += fmt.Sprintf("first to differ in %s: message %d of session %s\n", c.paths[i], number.Message, number.Session)
	}
	return text
}

// cursor steps through a journal by groups or by messages.
type cursor struct {
	ctx    context.Context
	reader *journal.Reader
	group  *ledger.Group // nil at the end, and after an error
	number uint64        // of the first message in blocks
	blocks []byte
	err    error
}

func (c *cursor) nextGroup() {
	if c.group, c.err = nil, c.ctx.Err(); c.err != nil {
		return
	}
	if c.group, c.err = c.reader.Next(); c.err == nil {
		c.number, c.blocks = c.group.First, c.group.Blocks
	} else if errors.Is(c.err, io.EOF) || c.reader.Torn(c.err) {
		c.err = nil
	}
}

// nextMessage returns nil at the end.
func (c *cursor) nextMessage() (number Number, message []byte) {
	for c.group != nil && len(c.blocks) == 0 {
		c.nextGroup()
	}
	if c.group != nil {
		number = Number{c.group.Session.String(), c.number}
		message, c.blocks, _ = mold.NextBlock(c.blocks)
		c.number++
	}
	return number, message
}
