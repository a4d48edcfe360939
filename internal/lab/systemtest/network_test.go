package systemtest

import "bytes"

const maxDelay = 150 // ticks

// link is one direction of one path.
type link struct {
	w                   *world
	loss, copies, delay float64 // chances for each packet
	cutUntil            int64
	cutKind             string
	sent, arrived       int
}

type packet struct {
	link    *link
	serial  int
	data    []byte
	receive func([]byte)
}

func (w *world) newLink() *link {
	l := &link{w: w, loss: pick(w, 0, 0, 0.02, 0.1, 0.3), copies: pick(w, 0, 0.1), delay: pick(w, 0, 0.05, 0.3)}
	w.links = append(w.links, l)
	return l
}

// passes decides whether one packet gets through.
func (l *link) passes() bool {
	switch w := l.w; {
	case w.now < l.cutUntil:
		w.saw(l.cutKind)
	case w.stormy() && w.chance(l.loss):
		w.saw("loss")
	default:
		return true
	}
	return false
}

func (l *link) send(data []byte, receive func([]byte)) {
	w := l.w
	w.trace.Write(data)
	if !l.passes() {
		return
	}
	l.sent++
	p := packet{l, l.sent, bytes.Clone(data), receive}
	l.schedule(p, w.stormy() && w.chance(l.delay))
	if w.stormy() && w.chance(l.copies) {
		w.saw("duplication")
		l.schedule(p, true)
	}
}

func (l *link) schedule(p packet, delayed bool) {
	w, ticks := l.w, int64(1)
	if delayed {
		ticks += w.Int64N(pick[int64](w, 3, 3, 20, maxDelay))
	}
	slot := &w.inFlight[(w.now/tick+ticks)%(maxDelay+1)]
	*slot = append(*slot, p)
}

func (w *world) deliver() {
	slot := &w.inFlight[w.now/tick%(maxDelay+1)]
	for _, p := range *slot {
		if p.serial < p.link.arrived {
			w.saw("reordering")
		}
		p.link.arrived = p.serial
		p.receive(p.data)
	}
	*slot = (*slot)[:0]
}
