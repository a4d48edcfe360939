package core

import "math/bits"

// head is the next thing that a client has to offer: an event or, failing that, its watermark.
type head struct {
	key    int64 // corrected time
	client int32
	leaf   int32 // its node in the tree
}

// tree is a tournament over the heads. Node 1 holds the earliest, and node n's children are 2n and 2n+1.
type tree struct {
	nodes  []head
	leaves int // a power of two; the first leaf is this node
	used   int // how many leaves have a client
	found  []head
	roots  []int32
}

func newTree(clients int) tree {
	return tree{
		nodes: make([]head, 2*powerOfTwo(clients)),
		found: make([]head, 0, clients+1),
		roots: make([]int32, clients+1),
	}
}

func powerOfTwo(atLeast int) int { return 1 << bits.Len(uint(max(atLeast, 1)-1)) }

// clear empties the tree and makes it just deep enough for so many heads.
func (t *tree) clear(heads int) {
	t.leaves, t.used = powerOfTwo(heads), heads
	for n := range t.nodes[:2*t.leaves] {
		t.nodes[n] = head{key: forever}
	}
}

func (t *tree) earliest() head { return t.nodes[1] }

// set stores a head, replays its matches, and returns the earliest. The loop compiles to conditional moves.
func (t *tree) set(h head) head {
	nodes := t.nodes
	key, client, leaf := h.key, h.client, h.leaf
	n := uint(leaf)
	for ; n > 1; n >>= 1 {
		nodes[n] = head{key, client, leaf}
		if rival := nodes[n^1]; rival.key < key {
			key, client, leaf = rival.key, rival.client, rival.leaf
		}
	}
	nodes[n] = head{key, client, leaf}
	return head{key, client, leaf}
}

// isTied reports whether another head has the key of the earliest.
func (t *tree) isTied() bool {
	nodes, top, ties := t.nodes, t.nodes[1], 0
	for n := uint(top.leaf); n > 1; n >>= 1 {
		ties += oneIf(nodes[n^1].key == top.key)
	}
	return ties > 0
}

// replay plays every match again, after leaves were changed in place.
func (t *tree) replay() {
	nodes := t.nodes
	for first, last := t.leaves, t.leaves+t.used-1; first > 1; {
		first, last = first/2, last/2
		winners, pairs := nodes[first:last+1], nodes[2*first:]
		for n := range winners {
			winners[n] = pairs[2*n+oneIf(pairs[2*n+1].key < pairs[2*n].key)]
		}
	}
}

// oneIf turns a condition into a number without a branch.
func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

func (t *tree) all() []head { return t.nodes[t.leaves:][:t.used] }

// scan returns what upTo does by looking at every leaf, which is quicker when many qualify.
func (t *tree) scan(limit int64) []head {
	found, count := t.found[:cap(t.found)], 0
	for _, h := range t.all() {
		found[count] = h
		count += oneIf(h.key <= limit)
	}
	return found[:count]
}

// upTo returns the heads whose key is at most limit. The next call overwrites the result.
// It jumps to the winner of a subtree, and on the way back up notes the losers that also qualify.
func (t *tree) upTo(limit int64) []head {
	nodes, roots, found := t.nodes, t.roots, t.found[:0]
	if nodes[1].key > limit {
		return nil
	}
	roots[0] = 1
	for waiting := 1; waiting > 0; {
		waiting--
		root := roots[waiting]
		found = append(found, nodes[root])
		for n := nodes[root].leaf; n > root; n >>= 1 {
			roots[waiting] = n ^ 1
			waiting += oneIf(nodes[n^1].key <= limit)
		}
	}
	return found
}
