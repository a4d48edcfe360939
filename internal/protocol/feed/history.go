package feed

import (
	"sort"
	"sync"
	"sync/atomic"

	"example.com/tommy/internal/protocol/mold"
)

// pageSize bounds both the walk to a message and how much is forgotten at once.
const pageSize = 16 << 10

// History keeps the latest messages of one session in a ring of pages.
//
// One goroutine appends, and never waits. Any others read, one at a time: the reader pins
// the page that it copies from, and a writer that comes round to that page takes the spare
// one instead. So no byte is ever read and written at once.
type History struct {
	slots  []slot        // page n of the session is in slots[n%len(slots)]
	tail   atomic.Uint64 // oldest page kept
	head   atomic.Uint64 // page being filled
	oldest atomic.Uint64
	next   atomic.Uint64

	current, spare *page // the writer's own

	readers sync.Mutex
	pinned  atomic.Pointer[page]
}

type slot struct {
	first atomic.Uint64 // copy of page.first, to search by without pinning
	page  atomic.Pointer[page]
}

type page struct {
	first uint64
	used  atomic.Int64 // data[:used] is whole blocks, and final
	data  []byte
}

// NewHistory returns a History of about the given size, 32 KiB at least, whose first
// message will have the number next.
func NewHistory(bytes int, next uint64) *History {
	h := &History{slots: make([]slot, max(2, bytes/pageSize))}
	pages := make([]page, len(h.slots)+1)
	memory := make([]byte, len(pages)*pageSize)
	// Take the page faults now, and not on the ordering thread.
	for i := 0; i < len(memory); i += 4096 {
		memory[i] = 1
	}
	for i := range pages {
		pages[i].data = memory[i*pageSize:][:pageSize]
	}
	for i := range h.slots {
		h.slots[i].page.Store(&pages[i])
	}
	h.current, h.spare = &pages[0], &pages[len(h.slots)]
	h.current.first = next
	h.slots[0].first.Store(next)
	h.oldest.Store(next)
	h.next.Store(next)
	return h
}

// Oldest returns the number of the oldest message kept, or Next if there is none.
func (h *History) Oldest() uint64 { return h.oldest.Load() }

// Next returns the number that follows the newest message.
func (h *History) Next() uint64 { return h.next.Load() }

// Append copies in count whole blocks, numbered from first. Call it before publishing them.
// If first is not Next, all earlier messages are forgotten.
func (h *History) Append(first uint64, count int, blocks []byte) {
	if first != h.next.Load() {
		h.Reset(first)
	}
	number := first
	for len(blocks) > h.room() {
		size, fitted := mold.Fit(blocks, h.room(), count)
		if fitted == 0 && h.room() == pageSize {
			panic("feed: a message block is torn, or larger than a page")
		}
		h.write(blocks[:size])
		blocks, number = blocks[size:], number+uint64(fitted)
		h.turnPage(number)
	}
	h.write(blocks)
	h.next.Store(first + uint64(count))
}

// Reset forgets all messages. The next will have this number.
func (h *History) Reset(next uint64) {
	h.turnPage(next)
	h.forgetBefore(h.head.Load())
	h.next.Store(next)
}

func (h *History) room() int { return pageSize - int(h.current.used.Load()) }

func (h *History) write(blocks []byte) {
	used := h.current.used.Load()
	h.current.used.Store(used + int64(copy(h.current.data[used:], blocks)))
}

func (h *History) slot(n uint64) *slot { return &h.slots[n%uint64(len(h.slots))] }

func (h *History) forgetBefore(n uint64) {
	h.oldest.Store(h.slot(n).first.Load())
	h.tail.Store(n)
}

// turnPage starts a new page at message first, in place of the oldest.
func (h *History) turnPage(first uint64) {
	head := h.head.Load() + 1
	if tail := h.tail.Load(); head-tail == uint64(len(h.slots)) {
		h.forgetBefore(tail + 1)
	}
	s := h.slot(head)
	// Withdraw the page before looking at the pin; the reader does the reverse, so at least
	// one of the two sees the other.
	p := s.page.Swap(nil)
	if h.pinned.Load() == p {
		p, h.spare = h.spare, p
	}
	p.first = first
	p.used.Store(0)
	s.first.Store(first)
	s.page.Store(p)
	h.head.Store(head)
	h.current = p
}

// Read appends consecutive blocks to dst, starting with message from, within both limits,
// and returns how many. It gives none if from is not kept, and may give none if the writer
// is overwriting the oldest page at that moment.
func (h *History) Read(dst []byte, from uint64, maxSize, maxCount int) ([]byte, int) {
	h.readers.Lock()
	defer h.readers.Unlock()
	defer h.pinned.Store(nil)

	start, total := len(dst), 0
	for total < maxCount {
		blocks := h.pinFrom(from + uint64(total))
		size, count := mold.Fit(blocks, maxSize-(len(dst)-start), maxCount-total)
		dst, total = append(dst, blocks[:size]...), total+count
		if count == 0 || size < len(blocks) {
			break
		}
	}
	return dst, total
}

// pinFrom pins the page that holds a message, and returns its blocks from that message on.
func (h *History) pinFrom(number uint64) []byte {
	if number < h.Oldest() || number >= h.Next() {
		return nil
	}
	tail := h.tail.Load()
	later := sort.Search(int(h.head.Load()-tail), func(i int) bool {
		return h.slot(tail+1+uint64(i)).first.Load() > number
	})
	s := h.slot(tail + uint64(later))
	p := s.page.Load()
	h.pinned.Store(p)
	// The search raced with the writer, so only the pinned page itself can be believed.
	if p == nil || s.page.Load() != p || number < p.first {
		return nil
	}
	blocks := p.data[:p.used.Load()]
	skip, _ := mold.Fit(blocks, len(blocks), int(min(number-p.first, pageSize)))
	return blocks[skip:]
}
