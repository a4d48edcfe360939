package replica

import (
	"encoding/binary"
	"encoding/json"
	"errors"

	"example.com/tommy/internal/store/ledger"
)

// An entry of the Raft log is its kind and then: for a position, its JSON; for groups, the term
// of the leadership that made them (8), and each group after its size (4).
const (
	entryPosition = 1
	entryGroups   = 2
	groupsHeader  = 9
)

var be = binary.BigEndian

// Position is a snapshot, and also a cluster's first entry.
type Position struct {
	Version     int    `json:"version"`
	Serial      uint64 `json:"serial"`
	SegmentSize int64  `json:"segment_size"` // the same everywhere, so that the journals are too
}

func (p *Position) parse(encoded []byte) error {
	if err := json.Unmarshal(encoded, p); err != nil || p.Version != 1 {
		return errors.New("the cluster's snapshot is of a version that this one cannot read; upgrade this replica")
	}
	return nil
}

func newGroupsEntry(term uint64, size int) []byte {
	return be.AppendUint64(append(make([]byte, 0, size), entryGroups), term)
}

func appendGroup(entry, encoded []byte) []byte {
	return append(be.AppendUint32(entry, uint32(len(encoded))), encoded...)
}

// nextGroup decodes the first of an entry's groups.
func nextGroup(groups []byte, into *ledger.Group) (encoded, rest []byte, err error) {
	if len(groups) < 4 || int(be.Uint32(groups)) > len(groups)-4 {
		return nil, nil, ledger.ErrGroup
	}
	encoded = groups[4:][:be.Uint32(groups)]
	return encoded, groups[4+len(encoded):], into.Parse(encoded)
}
