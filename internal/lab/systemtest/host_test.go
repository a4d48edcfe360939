package systemtest

import (
	"strconv"
	"sync/atomic"

	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/store/journal"
)

// host is the sequencer's machine: it starts the process, and starts it again when it dies.
type host struct {
	w         *world
	gate      *engine.Gate
	server    *server // nil while it is down
	startAt   int64
	boot      int
	withPower bool // the next death is a loss of power
}

func newHost(w *world) *host {
	ring, keys := new(engine.Keyring), new(atomic.Pointer[engine.Keyring])
	for _, g := range w.gateways {
		ring[g.id].Current = engine.NewKey(g.key())
	}
	keys.Store(ring)
	return &host{w: w, gate: engine.NewGate(keys)}
}

// doom ends the process now, or at one of its next operations on the disk.
func (h *host) doom(withPower bool) {
	w := h.w
	h.withPower = withPower
	w.disk.fatal, w.disk.fuse = pick(w, "", "any", "write", "write", "sync", "rename", "remove"), 1+w.IntN(3)
	if w.disk.fatal == "" {
		h.die("when idle")
	}
}

func (h *host) die(when string) {
	w := h.w
	w.saw("crash " + when)
	w.log("the sequencer dies %s; with the power: %v", when, h.withPower)
	if h.withPower {
		h.boot++
		w.disk.losePower()
		if w.storage.SyncAlways {
			w.saw("power loss with sync")
		} else {
			w.saw("power loss without sync")
			w.oracle.mayLose = true
		}
	}
	h.down()
	if w.disk.fuse = 0; w.chance(0.3) {
		// Die again, during recovery or soon after it.
		w.disk.fatal, w.disk.fuse = "any", 1+w.IntN(16)
		h.withPower = pick(w, h.withPower, h.withPower, !h.withPower)
	}
}

func (h *host) down() { h.server, h.startAt = nil, h.w.now+pick(h.w, ms, 10*ms, 80*ms) }

func (h *host) step() {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case death:
			if h.server == nil {
				h.w.saw("crash in recovery")
			}
			h.die(cause.at)
		default:
			panic(cause)
		}
	}()
	if h.server == nil && h.w.now >= h.startAt {
		h.start()
	}
	if h.server != nil && !h.server.step() {
		h.down()
	}
}

func (h *host) start() {
	w, config := h.w, h.w.storage
	config.BootID = strconv.Itoa(h.boot)
	server, err := openServer(w, config)
	if journal.Full(err) {
		w.log("the sequencer cannot start: %v", err)
		h.startAt = w.now + 100*ms
		return
	}
	w.must(err)
	h.server = server
}
