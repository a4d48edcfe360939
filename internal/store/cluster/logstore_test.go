package cluster

import (
	"bytes"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"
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
