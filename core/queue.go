package core

// queue is a ring of one client's pending timestamps, in three runs: late events, events in the
// open batch, and events that wait. The cursors count up, and return to 0 when the ring empties
// after some use, so that a quiet client touches little memory.
type queue struct {
	ring                     []int64 // its length is a power of two
	read, open, next, length int     // where the three runs start, and where the last ends
}

func (q *queue) pending() int { return q.length - q.read }

func (q *queue) hasLate() bool { return q.read < q.open }

func (q *queue) hasOnTime() bool { return q.open < q.length }

func (q *queue) hasWaiting() bool { return q.next < q.length }

func (q *queue) at(cursor int) int64 { return q.ring[cursor&(len(q.ring)-1)] }

func (q *queue) push(timestamp int64) {
	if q.pending() == len(q.ring) {
		q.grow()
	}
	q.ring[q.length&(len(q.ring)-1)] = timestamp
	q.length++
}

// grow is reached only by queues without a limit.
func (q *queue) grow() {
	ring := make([]int64, max(2*len(q.ring), 16))
	for cursor := q.read; cursor < q.length; cursor++ {
		ring[cursor&(len(ring)-1)] = q.at(cursor)
	}
	q.ring = ring
}

// pop removes the oldest event, which is late or in the open batch.
func (q *queue) pop() {
	q.read++
	q.open = max(q.open, q.read)
	if max(q.length-q.read, 64-q.read) <= 0 { // one branch, and seldom taken
		q.read, q.open, q.next, q.length = 0, 0, 0, 0
	}
}
