package corebench

import (
	"math/bits"

	"example.com/tommy/core"
)

// heapMerge is the baseline: it trusts timestamps, and releases the earliest event once every
// watermark has reached it. It has the core's queues and output, and no model or confidence.
type heapMerge struct {
	heap    []heapEntry // from 1 on, one for each client; then sentinels up to a power of two
	clients []heapClient
}

// heapEntry's key may be lower than its client's next timestamp; it is raised when it reaches
// the top. So a push touches no heap.
type heapEntry struct {
	key    int64
	client int
}

type heapClient struct {
	read, length uint32
	watermark    int64
	ring         *[queueSize]int64
}

func newHeapMerge(clients int) *heapMerge {
	h := &heapMerge{heap: make([]heapEntry, 1<<bits.Len(uint(clients))), clients: make([]heapClient, clients)}
	// The padding keeps the rings' starts out of one cache set.
	rings := make([]int64, clients*(queueSize+8))
	for i := range h.clients {
		h.heap[i+1].client, h.clients[i].ring = i, (*[queueSize]int64)(rings[i*(queueSize+8):])
	}
	for i := clients + 1; i < len(h.heap); i++ {
		h.heap[i].key = 1 << 62
	}
	return h
}

func (h *heapMerge) push(client int, timestamp int64) bool {
	c := &h.clients[client]
	if timestamp < c.watermark || c.length-c.read == queueSize {
		return false
	}
	c.ring[c.length%queueSize], c.watermark = timestamp, timestamp
	c.length++
	return true
}

func (h *heapMerge) release(dst []core.Ranked) []core.Ranked {
	heap := h.heap
	for len(dst) < cap(dst) {
		top := heap[1]
		c := &h.clients[top.client]
		if c.read == c.length {
			if top.key == c.watermark {
				break
			}
		} else if c.ring[c.read%queueSize] == top.key {
			dst = append(dst, core.Ranked{Client: int32(top.client), Timestamp: top.key, Corrected: top.key, Last: true})
			c.read++
		}
		top.key = c.ring[c.read%queueSize]
		if c.read == c.length {
			top.key = c.watermark
		}
		if from, pending := c.read%queueSize, c.length-c.read; from >= 64+2*pending && from+pending <= queueSize {
			copy(c.ring[:], c.ring[from:from+pending]) // to stay in cache
			c.read, c.length = 0, pending
		}
		sink(heap, top)
	}
	return dst
}

// sink replaces the top of the heap. It follows the lesser children to the bottom, and sorts the
// entry into that path with conditional moves: a branch would be a coin toss.
func sink(heap []heapEntry, entry heapEntry) {
	key, client, at := entry.key, entry.client, uint(1)
	for 2*at+1 < uint(len(heap)) {
		child := 2*at + uint(uint64(heap[2*at+1].key-heap[2*at].key)>>63)
		lowKey, lowClient := heap[child].key, heap[child].client
		if key <= lowKey {
			key, client, lowKey, lowClient = lowKey, lowClient, key, client
		}
		heap[at], at = heapEntry{lowKey, lowClient}, child
	}
	heap[at] = heapEntry{key, client}
}
