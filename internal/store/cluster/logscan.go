package cluster

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"
)

// A file of raft-wal is a header, batches, and the zeros that it was allocated with. A batch is one
// write: entry frames, then a commit frame. A frame begins with its kind (4) and, for an entry, its
// size (4), or for a commit, the CRC of all since the commit before (4). Frames are padded to 8 bytes.
//
// The library checks only the last batch, and takes whatever it cannot read for the end of the
// file. A replica would so serve damaged entries, or forget those that it had acknowledged.
const (
	logHeader   = 32
	frameHeader = 8
	sector      = 512
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// recoverLogFile checks every batch, and cuts off a write that a crash or a full disk has torn. It
// returns the entries' checksums and the bytes in use, which are then sure to be on the disk.
func recoverLogFile(path string) (checksums []uint32, size int, err error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, 0, err
	}
	checksums, size = scanBatches(data)
	end := len(data) &^ (frameHeader - 1)
	for end > size && le.Uint64(data[end-frameHeader:]) == 0 {
		end -= frameHeader
	}
	if end > size && !torn(data[:end], size) {
		return nil, 0, fmt.Errorf("%w: the batch at byte %d of %s fails its checksum", types.ErrCorrupt, size, filepath.Base(path))
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return nil, 0, err
	}
	if end > size {
		err = file.Truncate(int64(size))
	}
	return checksums, size, errors.Join(err, file.Sync(), file.Close())
}

// scanBatches returns the checksums of the entries before the first bad batch, and where that begins.
func scanBatches(data []byte) (checksums []uint32, size int) {
	committed := 0
	for at := logHeader; at+frameHeader <= len(data); {
		kind, value, body := le.Uint32(data[at:]), le.Uint32(data[at+4:]), data[at+frameHeader:]
		switch {
		case kind == uint32(segment.FrameEntry) && int(value) <= len(body):
			checksums = append(checksums, crc32.Checksum(body[:value], castagnoli))
			at += frameHeader + (int(value)+frameHeader-1)&^(frameHeader-1)
		case kind == uint32(segment.FrameCommit) && at > size && value == crc32.Checksum(data[size:at], castagnoli):
			at += frameHeader
			size, committed = at, len(checksums)
		default:
			return checksums[:committed], size
		}
	}
	return checksums[:committed], size
}

// torn reports whether the bad batch at start may be a write that never finished. Such a write is
// the last, and lacks either its end or a sector, which still holds zeros. data ends with the last
// frame that is not zeros.
func torn(data []byte, start int) bool {
	last, batch := len(data)-frameHeader, start
	isCommit := func(at int) bool { return le.Uint32(data[at:]) == uint32(segment.FrameCommit) }
	holds := func(from, at int) bool {
		return at > from && le.Uint32(data[at+4:]) == crc32.Checksum(data[from:at], castagnoli)
	}
	for at := start; at <= last; at += frameHeader {
		if !isCommit(at) {
			continue
		}
		if holds(batch, at) {
			return false // a later batch is whole
		}
		batch = at + frameHeader
	}
	if !isCommit(last) {
		return !holds(start, last) // if it does, the commit frame is there, and its kind is damaged
	}
	for at := start; at < last; at = at&^(sector-1) + sector {
		if piece := data[at:min(at&^(sector-1)+sector, len(data))]; bytes.Count(piece, []byte{0}) == len(piece) {
			return true
		}
	}
	return false
}
