package core

// With a limit, a queue has two rings. The small ones lie side by side and stay in the cache.
// The large one is touched only during a backlog.
const (
	smallRing = 32
	// drained is few enough events for a queue to go back to its small ring.
	drained = smallRing / 4
	// ringPadding is a cache line between rings, whose starts would otherwise share one cache set.
	ringPadding = 4
)

// queued is a pending event. Its key is its corrected time under the current model.
type queued struct{ timestamp, key int64 }

// queue is a ring of one client's pending events, in three parts: late events, events in the
// open batch, and events that wait. The cursors count up.
type queue struct {
	ring                     []queued // its length is a power of two
	capacity                 int      // the most events that it takes without growing
	read, open, next, length int      // where the three parts start, and where the last ends
	rings                    *rings   // nil without a limit
}

type rings struct {
	small, large []queued
	limit        int
}

// newQueues returns a queue for each client, which will never allocate unless the limit is 0.
func newQueues(clients, limit int) []queue {
	queues := make([]queue, clients)
	if limit == 0 {
		return queues
	}
	size := powerOfTwo(limit)
	small := min(size, smallRing)
	smalls, larges := make([]queued, clients*small), make([]queued, clients*(size+ringPadding))
	for i := range queues {
		r := &rings{small: smalls[i*small:][:small], large: larges[i*(size+ringPadding):][:size], limit: limit}
		queues[i].rings = r
		queues[i].moveTo(r.small, limit)
	}
	return queues
}

func (q *queue) pending() int { return q.length - q.read }

func (q *queue) hasLate() bool { return q.read < q.open }

func (q *queue) hasOnTime() bool { return q.open < q.length }

func (q *queue) hasWaiting() bool { return q.next < q.length }

func (q *queue) at(cursor int) *queued { return &q.ring[cursor&(len(q.ring)-1)] }

// grow makes room in a ring that is full, unless the queue is at its limit.
func (q *queue) grow() (ok bool) {
	switch {
	case q.rings == nil:
		size := max(2*len(q.ring), 16)
		q.moveTo(make([]queued, size), size)
	case q.pending() == q.rings.limit:
		return false
	default:
		q.moveTo(q.rings.large, q.rings.limit)
	}
	return true
}

func (q *queue) shrink() {
	if len(q.ring) > smallRing && q.pending() <= drained && q.rings != nil {
		q.moveTo(q.rings.small, smallRing)
	}
}

// moveTo copies the events to the start of another ring.
func (q *queue) moveTo(ring []queued, limit int) {
	for i := range q.pending() {
		ring[i] = *q.at(q.read + i)
	}
	q.read, q.open, q.next, q.length = 0, q.open-q.read, q.next-q.read, q.length-q.read
	q.ring, q.capacity = ring, min(len(ring), limit)
}

// pop removes the oldest event, which is late or in the open batch.
func (q *queue) pop() {
	q.read++
	q.open = max(q.open, q.read)
	q.shrink()
}
