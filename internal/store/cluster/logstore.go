package cluster

import (
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	wal "github.com/hashicorp/raft-wal"
	"github.com/hashicorp/raft-wal/fs"
	"github.com/hashicorp/raft-wal/metadb"
	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"

	"example.com/tommy/internal/store/journal"
)

// logStore is the Raft log. raft-wal v0.4.0 ends a full file with an index, and breaks after a
// restart in two ways: it cannot read a file that was ended by dropping a deposed leader's
// entries, which has no index; and it cannot append if it died between writing the index and
// starting the next file. So here no file gets an index, and each is scanned when it is opened.
type logStore struct {
	*wal.WAL
	files *logFiles
	meta  *metadb.BoltMetaDB
}

func openStore(dir string, fileSize int) (*logStore, error) {
	files, meta := &logFiles{SegmentFiler: segment.NewFiler(dir, fs.New()), dir: journal.Dir(dir)}, new(metadb.BoltMetaDB)
	log, err := wal.Open(dir, wal.WithSegmentSize(fileSize), wal.WithSegmentFiler(files), wal.WithMetaStore(meta), wal.WithLogger(hclog.NewNullLogger()))
	if err != nil {
		return nil, errors.Join(err, meta.Close())
	}
	return &logStore{log, files, meta}, nil
}

// Close also closes the library's database, which it would leave locked.
func (s *logStore) Close() error { return errors.Join(s.WAL.Close(), s.meta.Close()) }

// DeleteRange waits for the next file, which the library starts in the background; it would
// otherwise end the file that the deletion starts, and not the full one.
func (s *logStore) DeleteRange(first, last uint64) error {
	for giveUp := time.Now().Add(5 * callTimeout); s.files.rotating.Load(); time.Sleep(time.Millisecond) {
		if time.Now().After(giveUp) {
			return errors.New("the Raft log cannot start its next file; check its disk")
		}
	}
	return s.WAL.DeleteRange(first, last)
}

type logFiles struct {
	types.SegmentFiler
	dir      journal.Dir
	rotating atomic.Bool
}

func (f *logFiles) Create(info types.SegmentInfo) (types.SegmentWriter, error) {
	defer f.rotating.Store(false)
	created, err := f.SegmentFiler.Create(info)
	if err == nil {
		err = errors.Join(created.Close(), f.dir.Sync())
	}
	if err != nil {
		return nil, err
	}
	return f.RecoverTail(info)
}

func (f *logFiles) Open(info types.SegmentInfo) (types.SegmentReader, error) {
	return f.scan(info)
}

func (f *logFiles) scan(info types.SegmentInfo) (types.SegmentWriter, error) {
	info.SizeLimit, info.MinIndex = math.MaxUint32, info.BaseIndex
	return f.SegmentFiler.RecoverTail(info)
}

func (f *logFiles) RecoverTail(info types.SegmentInfo) (types.SegmentWriter, error) {
	scanned, err := f.scan(info)
	if err != nil {
		return nil, err
	}
	file := &logFile{SegmentWriter: scanned, files: f, room: int(info.SizeLimit)}
	for index := info.BaseIndex; index <= scanned.LastIndex(); index++ {
		entry, err := scanned.GetLog(index)
		if err != nil {
			return nil, errors.Join(err, scanned.Close())
		}
		file.room -= len(entry.Bs) + entryFraming
		_ = entry.Close() // it only returns a buffer
	}
	return file, nil
}

// entryFraming is the most that the library adds to an entry: a header, padding and a commit.
const entryFraming = 24

type logFile struct {
	types.SegmentWriter
	files *logFiles
	room  int
}

func (f *logFile) Append(entries []types.LogEntry) error {
	for _, entry := range entries {
		f.room -= len(entry.Data) + entryFraming
	}
	return f.SegmentWriter.Append(entries)
}

// Sealed is asked after each append, and true makes the library start the next file.
func (f *logFile) Sealed() (full bool, indexStart uint64, err error) {
	f.files.rotating.Store(f.room <= 0)
	return f.room <= 0, 0, nil
}
