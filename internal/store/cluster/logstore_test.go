package cluster

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"
)

// Closing does not wait for the next file to be started, so it also stands for a crash before that.
func TestStoreSurvivesRestarts(t *testing.T) {
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	s, err := openStore(dir, 4096)
	must(t, err)
	defer func() { must(t, s.Close()) }()
	var kept []*raft.Log
	next := uint64(1)
	for step := range 200 {
		switch choice := random.IntN(8); {
		case choice == 0 && len(kept) > 2: // a deposed leader's entries
			kept, next = kept[:len(kept)-2], next-2
			must(t, s.DeleteRange(next, next+1))
		case choice == 1 && len(kept) > 4: // compaction
			must(t, s.DeleteRange(kept[0].Index, kept[len(kept)-4].Index))
			kept = kept[len(kept)-3:]
		default:
			kept = append(kept, &raft.Log{Index: next, Data: bytes.Repeat([]byte{byte(step)}, 1+random.IntN(2000))})
			must(t, s.StoreLog(kept[len(kept)-1]))
			next++
		}
		if random.IntN(3) == 0 {
			must(t, s.Close())
			s, err = openStore(dir, 4096)
			must(t, err)
		}
		if last, err := s.LastIndex(); err != nil || last != next-1 {
			t.Fatalf("step %d: the log ends at %d (%v), want %d", step, last, err, next-1)
		}
		for _, want := range kept {
			var got raft.Log
			if err := s.GetLog(want.Index, &got); err != nil || !bytes.Equal(got.Data, want.Data) {
				t.Fatalf("step %d: entry %d is lost or changed (%v)", step, want.Index, err)
			}
		}
	}
	if files, _ := filepath.Glob(filepath.Join(dir, "*.wal")); len(files) == 0 || len(files) > len(kept)+1 {
		t.Errorf("%d files hold %d entries", len(files), len(kept))
	}
}

// threeBatches writes a log, and returns its file's path and the bytes in use after each batch.
func threeBatches(t *testing.T, size int) (path string, data []byte, ends []int) {
	dir := t.TempDir()
	s, err := openStore(dir, 8192)
	must(t, err)
	files, _ := filepath.Glob(filepath.Join(dir, "*.wal"))
	for index := uint64(1); index <= 5; index += 2 {
		must(t, s.StoreLogs([]*raft.Log{{Index: index, Data: bytes.Repeat([]byte("a"), size)}, {Index: index + 1, Data: []byte("b")}}))
		data, err = os.ReadFile(files[0])
		must(t, err)
		_, end := scanBatches(data)
		ends = append(ends, end)
	}
	must(t, s.Close())
	return files[0], data, ends
}

func TestEveryFlippedBitIsDamage(t *testing.T) {
	path, data, ends := threeBatches(t, 5)
	for bit := range 8 * ends[2] {
		data[bit/8] ^= 1 << (bit % 8)
		must(t, os.WriteFile(path, data, 0o600))
		if _, _, err := recoverLogFile(path); !errors.Is(err, types.ErrCorrupt) {
			t.Errorf("bit %d of byte %d: %v", bit%8, bit/8, err)
		}
		data[bit/8] ^= 1 << (bit % 8)
	}
}

func TestOnlyTheLastWriteMayBeTorn(t *testing.T) {
	path, data, ends := threeBatches(t, 1500)
	without := func(from, to int) (last uint64, err error) {
		changed := bytes.Clone(data)
		clear(changed[from:to])
		must(t, os.WriteFile(path, changed, 0o600))
		s, err := openStore(filepath.Dir(path), 8192)
		if err != nil {
			return 0, err
		}
		defer s.Close()
		return s.LastIndex()
	}
	for at := ends[1] &^ (sector - 1); at < ends[2]; at += sector {
		for _, to := range []int{at + sector, len(data)} {
			if last, err := without(max(at, ends[1]), to); err != nil || last != 4 {
				t.Errorf("without bytes %d to %d, the log ends at %d (%v)", at, to, last, err)
			}
		}
	}
	if _, err := without(sector, 2*sector); !errors.Is(err, types.ErrCorrupt) {
		t.Errorf("without a sector of the first batch: %v", err)
	}
}

func TestFailureToStartAFileIsNotLost(t *testing.T) {
	dir := t.TempDir()
	s, err := openStore(dir, 4096)
	must(t, err)
	defer func() { must(t, s.Close()) }()
	obstacle := filepath.Join(dir, segment.FileName(types.SegmentInfo{BaseIndex: 2, ID: 1}))
	must(t, os.Mkdir(obstacle, 0o700))
	must(t, s.StoreLog(&raft.Log{Index: 1, Data: make([]byte, 5000)}))
	if err := s.StoreLog(&raft.Log{Index: 2}); !errors.Is(err, os.ErrExist) {
		t.Fatalf("the next append gives %v", err)
	}
	must(t, os.Remove(obstacle))
	must(t, s.StoreLog(&raft.Log{Index: 2}))
	must(t, errors.Join(s.GetLog(1, new(raft.Log)), s.GetLog(2, new(raft.Log))))
}

func TestAppendAfterASnapshotDropsTheOldLog(t *testing.T) {
	s, err := openStore(t.TempDir(), 4096)
	must(t, err)
	defer s.Close()
	must(t, errors.Join(s.StoreLog(&raft.Log{Index: 1}), s.StoreLog(&raft.Log{Index: 5000})))
	if first, err := s.FirstIndex(); err != nil || first != 5000 {
		t.Errorf("the log begins at %d (%v)", first, err)
	}
}
