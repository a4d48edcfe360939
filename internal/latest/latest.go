// Package latest hands snapshots from a thread that must never wait to readers that may.
package latest

import (
	"sync"
	"sync/atomic"
)

const fresh = 4 // set in middle while it holds a snapshot that no reader has taken

// Value is a triple buffer with one writer and any number of readers.
type Value[T any] struct {
	slots   [3]T
	writing uint32
	middle  atomic.Uint32

	readers sync.Mutex
	reading uint32
}

// New returns a Value that holds the zero T.
func New[T any]() *Value[T] {
	v := &Value[T]{writing: 0, reading: 2}
	v.middle.Store(1)
	return v
}

// Draft returns the writer's slot, with stale contents.
func (v *Value[T]) Draft() *T { return &v.slots[v.writing] }

// Publish makes the draft the latest snapshot.
func (v *Value[T]) Publish() { v.writing = v.middle.Swap(v.writing|fresh) &^ fresh }

// Load copies the latest snapshot into dst.
func (v *Value[T]) Load(dst *T) {
	v.readers.Lock()
	defer v.readers.Unlock()
	if v.middle.Load()&fresh != 0 {
		v.reading = v.middle.Swap(v.reading) &^ fresh
	}
	*dst = v.slots[v.reading]
}
