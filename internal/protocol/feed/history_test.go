package feed

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"example.com/tommy/internal/protocol/mold"
)

func TestHistoryKeepsTheLatestMessages(t *testing.T) {
	const size = 4 * pageSize
	log, random := newLog(2, 5000), rand.New(rand.NewPCG(2, 2))
	h := NewHistory(size, 1)
	for first := uint64(1); first < log.next(); first = h.Next() {
		// The longest runs are larger than the whole history.
		end := min(first+1+random.Uint64N(1<<random.IntN(11)), log.next())
		h.Append(first, int(end-first), log.run(first, end))
		if kept := len(log.run(h.Oldest(), end)); h.Next() != end || kept > size || h.Oldest() > 1 && kept < size*2/3 {
			t.Fatalf("after message %d it has %d to %d, %d bytes", end-1, h.Oldest(), h.Next(), kept)
		}
		for from := h.Oldest() - 1; from <= end; from++ {
			limit := 1 + random.IntN(40)
			got, count := h.Read(nil, from, mold.MaxBlocks, limit)
			var want []byte
			if from >= h.Oldest() {
				want = log.run(from, end)
			}
			if wantSize, wantCount := mold.Fit(want, mold.MaxBlocks, limit); count != wantCount || !bytes.Equal(got, want[:wantSize]) {
				t.Fatalf("read from %d gave %d messages, want %d", from, count, wantCount)
			}
		}
	}
}

func TestHistoryForgetsAtAJump(t *testing.T) {
	log, h := newLog(3, 20), NewHistory(1<<20, 1)
	h.Append(1, 5, log.run(1, 6))
	h.Append(10, 2, log.run(10, 12))
	_, before := h.Read(nil, 5, 1<<20, 9)
	if got, _ := h.Read(nil, 10, 1<<20, 9); before != 0 || h.Oldest() != 10 || !bytes.Equal(got, log.run(10, 12)) {
		t.Errorf("oldest is %d, with %d messages before it", h.Oldest(), before)
	}
}

func TestHistoryWriterGoesRoundAPinnedPage(t *testing.T) {
	log, h := newLog(4, 5000), NewHistory(0, 1)
	h.Append(1, 5, log.run(1, 6))
	pinned := h.pinFrom(1)
	h.Append(6, int(log.next()-6), log.run(6, log.next()))
	if h.Oldest() < 6 || !bytes.Equal(pinned, log.run(1, 6)) {
		t.Errorf("oldest is %d, and the reader's page must be intact", h.Oldest())
	}
}

func TestHistoryReadersRaceTheWriter(t *testing.T) {
	numbered := func(n uint64) []byte { return AppendEvent(nil, &Event{Number: n, Payload: make([]byte, n%900)}) }
	h := NewHistory(0, 1)
	var reads atomic.Int64
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for reads.Load() < 5000 {
				from := h.Oldest()
				got, count := h.Read(nil, from, mold.MaxBlocks, 2)
				if count > 0 {
					reads.Add(1)
				}
				if want := append(numbered(from), numbered(from+1)...); !bytes.HasPrefix(want, got) {
					t.Errorf("message %d came back damaged", from)
				}
				runtime.Gosched()
			}
		})
	}
	for n := uint64(1); reads.Load() < 5000; n++ {
		h.Append(n, 1, numbered(n))
		if n%32 == 0 {
			runtime.Gosched()
		}
	}
	readers.Wait()
}
