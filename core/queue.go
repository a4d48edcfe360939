package core

// rewindAfter is the least number of events between two rewinds of a queue.
const rewindAfter = 64

// queued is a pending event. Its key is its corrected time under the current model.
type queued struct{ timestamp, key int64 }

// queue is a ring of one client's pending events, in three runs: late events, events in the
// open batch, and events that wait. The cursors count up until it is rewound.
type queue struct {
	ring                     []queued // its length is a power of two
	capacity                 int      // the most events that it takes without growing
	read, open, next, length int      // where the three runs start, and where the last ends
}

func (q *queue) pending() int { return q.length - q.read }

func (q *queue) hasLate() bool { return q.read < q.open }

func (q *queue) hasOnTime() bool { return q.open < q.length }

func (q *queue) hasWaiting() bool { return q.next < q.length }

func (q *queue) at(cursor int) *queued { return &q.ring[cursor&(len(q.ring)-1)] }

// grow is reached only by queues without a limit.
func (q *queue) grow() {
	ring := make([]queued, max(2*len(q.ring), 16))
	for cursor := q.read; cursor < q.length; cursor++ {
		ring[cursor&(len(ring)-1)] = *q.at(cursor)
	}
	q.ring, q.capacity = ring, len(ring)
}

// pop removes the oldest event, which is late or in the open batch.
func (q *queue) pop() {
	q.read++
	q.open = max(q.open, q.read)
	q.rewind()
}

// rewind moves a short queue back to the start of its ring, so that it stays in the cache.
func (q *queue) rewind() {
	if q.read&(len(q.ring)-1) >= rewindAfter+2*q.pending() {
		q.moveToStart()
	}
}

func (q *queue) moveToStart() {
	from := q.read & (len(q.ring) - 1)
	if from+q.pending() <= len(q.ring) {
		copy(q.ring, q.ring[from:from+q.pending()])
		q.read, q.open, q.next, q.length = 0, q.open-q.read, q.next-q.read, q.length-q.read
	}
}
