package server

import (
	"sync"
	"sync/atomic"
)

const fresh = 4 // set in middle while it holds a snapshot that no reader has taken

// latest is a triple buffer. It hands snapshots from one writer, which never waits, to readers that may.
type latest[T any] struct {
	slots   [3]T
	writing uint32
	middle  atomic.Uint32

	readers sync.Mutex
	reading uint32
}

// newLatest returns a latest that holds the zero T.
func newLatest[T any]() *latest[T] {
	v := &latest[T]{writing: 0, reading: 2}
	v.middle.Store(1)
	return v
}

// Draft returns the writer's slot, with stale contents.
func (v *latest[T]) Draft() *T { return &v.slots[v.writing] }

// Publish makes the draft the latest snapshot.
func (v *latest[T]) Publish() { v.writing = v.middle.Swap(v.writing|fresh) &^ fresh }

// Load copies the latest snapshot into dst.
func (v *latest[T]) Load(dst *T) {
	v.readers.Lock()
	defer v.readers.Unlock()
	if v.middle.Load()&fresh != 0 {
		v.reading = v.middle.Swap(v.reading) &^ fresh
	}
	*dst = v.slots[v.reading]
}
