package dataplane

import (
	"math/bits"
	"sync/atomic"
)

// padding spans two cache lines, because the prefetcher fetches them in pairs.
type padding [128]byte

// Ring is a lock-free queue from one producer goroutine to one consumer goroutine.
// Slots are filled and read in place, and each side shares its position once a burst.
type Ring[T any] struct {
	slots []T
	mask  uint64
	_     padding

	published atomic.Uint64
	_         padding
	released  atomic.Uint64
	_         padding

	reserved, reserveLimit uint64 // the producer's own
	_                      padding
	taken, takeLimit       uint64 // the consumer's own
	_                      padding
}

// NewRing returns a ring of size slots, rounded up to a power of two.
func NewRing[T any](size int) *Ring[T] {
	size = powerOfTwo(size)
	return &Ring[T]{slots: make([]T, size), mask: uint64(size - 1)}
}

func powerOfTwo(atLeast int) int { return 1 << bits.Len(uint(max(atLeast, 1)-1)) }

// Reserve gives the producer the next slot to fill, or nil if the ring is full.
// The slot still holds its last value.
func (r *Ring[T]) Reserve() *T {
	if r.reserved == r.reserveLimit {
		r.reserveLimit = r.released.Load() + uint64(len(r.slots))
		if r.reserved == r.reserveLimit {
			return nil
		}
	}
	slot := &r.slots[r.reserved&r.mask]
	r.reserved++
	return slot
}

// Publish hands every reserved slot to the consumer.
func (r *Ring[T]) Publish() { r.published.Store(r.reserved) }

// Next gives the consumer the next published slot, or nil if there is none.
// The slot stays valid until Release.
func (r *Ring[T]) Next() *T {
	if r.taken == r.takeLimit {
		r.takeLimit = r.published.Load()
		if r.taken == r.takeLimit {
			return nil
		}
	}
	slot := &r.slots[r.taken&r.mask]
	r.taken++
	return slot
}

// Release hands every slot that Next has returned back to the producer.
func (r *Ring[T]) Release() { r.released.Store(r.taken) }

// Len is the number of slots published and not yet released. Any goroutine may call it.
func (r *Ring[T]) Len() int {
	released := r.released.Load() // first, so that the difference cannot be negative
	return int(min(r.published.Load()-released, uint64(len(r.slots))))
}
