// Package models turns clock estimates into the epochs that the engine orders by.
package models

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"example.com/tommy/core"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/store/ledger"
	"example.com/tommy/ptp"
)

const (
	// warmUp is how long a new client may take to get a usable window. After that its events
	// are taken anyway, flagged as uncertain.
	warmUp = int64(1500 * time.Millisecond)
	// pairBudget bounds the pairs of clients whose edge numbers one refresh computes anew.
	// Offsets and drifts are always current; with many clients, windows take turns.
	pairBudget = 16 << 10
)

var exact = []int64{0}

// Builder is deterministic, and for one goroutine, except for Guess.
type Builder struct {
	threshold      float64
	maxUncertainty int64
	previous       *engine.Epoch
	clocks         []core.Clock
	clients        [wire.MaxClient + 1]client
	guesses        [wire.MaxClient + 1]atomic.Int64
}

type client struct {
	token       uint64
	instance    uint64
	since       int64
	guessedAt   int64
	status      engine.ClockStatus
	measured    bool // this login has had a usable window
	changed     bool
	newWindow   bool
	stamps      ledger.Stamps
	uncertainty int64
	bound       ptp.Bound
	offered     []int64 // a newer window that awaits its turn
	windowAt    int64
	windowWidth int64 // the uncertainty when the window was taken
}

func (c *client) setBound(bound ptp.Bound) {
	c.bound, c.changed = bound, c.changed || bound != c.bound
}

// NewBuilder returns a builder and the first epoch, in which only the sequencer has a clock.
func NewBuilder(threshold float64, maxUncertainty int64) (*Builder, *engine.Epoch, error) {
	b := &Builder{threshold: threshold, maxUncertainty: maxUncertainty, clocks: make([]core.Clock, wire.MaxClient+1)}
	b.setWindow(engine.Reference, exact, 0)
	first, err := b.assemble()
	return b, first, err
}

// Track follows a login, or its end. It reports whether the same run of the gateway has only
// replaced its login, so that what is known of its clock still holds.
func (b *Builder) Track(peer engine.Peer, now int64) (sameClock bool) {
	c := &b.clients[peer.Client]
	if sameClock = peer.Token != 0 && c.token != 0 && peer.Instance == c.instance; !sameClock {
		c.since, c.measured, c.offered = now, false, nil
		c.setBound(ptp.Bound{})
	}
	c.token, c.instance = peer.Token, peer.Instance
	b.guesses[peer.Client].Store(peer.Offset)
	if peer.Token == 0 && len(b.clocks[peer.Client].Window) > 0 {
		// The engine has none of its events left, so its window need widen nobody's wait.
		b.setWindow(peer.Client, exact, now)
	}
	return sameClock
}

// Guess records a rough correction for a client that answers no probes. Any goroutine may call it.
func (b *Builder) Guess(client uint16, offset int64) { b.guesses[client].Store(offset) }

// Build returns the next epoch, or nil if nothing has changed. Each must be put in force in
// turn, because its notes hold only what differs from the one before.
func (b *Builder) Build(estimates []ptp.Estimate, now int64) (*engine.Epoch, error) {
	var latest [wire.MaxClient + 1]*ptp.Estimate
	for i := range estimates {
		if e := &estimates[i]; e.Usable && e.Session == b.clients[e.Client].token {
			latest[e.Client] = e
		}
	}
	changed := false
	for id := range uint16(len(b.clients)) {
		c := &b.clients[id]
		switch {
		case c.token == 0:
		case latest[id] != nil:
			b.takeEstimate(id, latest[id], now)
		case c.measured:
			b.distrust(id, now)
		case now-c.since >= warmUp:
			b.takeGuess(id, now)
		}
		changed = changed || c.changed
	}
	if !changed {
		return nil, nil
	}
	b.rotateWindows(now)
	return b.assemble()
}

func (b *Builder) takeEstimate(id uint16, estimate *ptp.Estimate, now int64) {
	c, clock := &b.clients[id], &b.clocks[id]
	limit := b.maxUncertainty
	if c.measured && c.status.Uncertain {
		limit -= limit / 5 // so that a clock near the limit does not come and go
	}
	status := engine.ClockStatus{Token: c.token, Uncertain: estimate.Uncertainty > limit}
	fresh := estimate.Clock
	if status != c.status || clock.Anchor != fresh.Anchor || clock.Offset != fresh.Offset ||
		clock.Drift != fresh.Drift || c.uncertainty != estimate.Uncertainty {
		c.changed = true
	}
	clock.Anchor, clock.Offset, clock.Drift = fresh.Anchor, fresh.Offset, fresh.Drift
	c.measured, c.uncertainty, c.stamps, c.offered = true, estimate.Uncertainty, ledger.ParseStamps(estimate.Stamps), nil
	bound := estimate.Bound
	switch {
	case status.Uncertain:
		// So wide a window would chain everyone's events into batches with its own.
		median := slices.Sorted(slices.Values(fresh.Window))[len(fresh.Window)/2]
		clock.Offset += median
		if bound.Known() {
			bound.Low, bound.High = bound.Low-median, bound.High-median
		}
		b.setWindow(id, exact, now)
	case status != c.status:
		b.setWindow(id, fresh.Window, now)
	case !slices.Equal(clock.Window, fresh.Window):
		c.offered, c.changed = fresh.Window, true
	}
	c.status = status
	c.setBound(bound)
}

// distrust keeps the last offset and drift of a client whose window has gone stale. It drops
// the bound, since the clock may have stepped.
func (b *Builder) distrust(id uint16, now int64) {
	c, clock := &b.clients[id], &b.clocks[id]
	c.setBound(ptp.Bound{})
	if status := (engine.ClockStatus{Token: c.token, Uncertain: true}); status != c.status {
		c.status, c.offered, c.changed = status, nil, true
		b.setWindow(id, exact, now)
	}
	// After a step forward the old offset would put its events in the future.
	if b.guesses[id].Load() < clock.Offset-int64(50*time.Millisecond) && now-c.windowAt >= warmUp {
		b.takeGuess(id, now)
	}
}

func (b *Builder) takeGuess(id uint16, now int64) {
	c, clock := &b.clients[id], &b.clocks[id]
	status, guess := engine.ClockStatus{Token: c.token, Uncertain: true}, b.guesses[id].Load()
	if status == c.status && c.stamps == ledger.StampsNone {
		// Delay only ever raises a guess, so follow it up no faster than a clock can drift.
		guess = min(guess, clock.Offset+(now-c.guessedAt)/5000)
	}
	c.guessedAt = now
	if status != c.status || guess != clock.Offset {
		clock.Anchor, clock.Offset, clock.Drift = 0, guess, 0
		c.status, c.stamps, c.uncertainty, c.measured, c.changed = status, ledger.StampsNone, 0, false, true
		b.setWindow(id, exact, now)
	}
}

func (b *Builder) setWindow(id uint16, window []int64, now int64) {
	c := &b.clients[id]
	if !slices.Equal(b.clocks[id].Window, window) {
		b.clocks[id].Window = window
		c.changed, c.newWindow, c.windowAt, c.windowWidth = true, true, now, c.uncertainty
	}
}

// rotateWindows takes as many offered windows as the budget allows: the oldest and the most
// changed first.
func (b *Builder) rotateWindows(now int64) {
	var offers []uint16
	inModel := 0
	for id := range uint16(len(b.clients)) {
		if b.clients[id].offered != nil {
			offers = append(offers, id)
		}
		if len(b.clocks[id].Window) > 0 {
			inModel++
		}
	}
	urgency := func(id uint16) float64 {
		c := &b.clients[id]
		before, after := float64(c.windowWidth+1), float64(c.uncertainty+1)
		return float64(now-c.windowAt) * max(before/after, after/before)
	}
	slices.SortStableFunc(offers, func(x, y uint16) int { return cmp.Compare(urgency(y), urgency(x)) })
	for _, id := range offers[:min(len(offers), pairBudget/inModel)] {
		b.setWindow(id, b.clients[id].offered, now)
		b.clients[id].offered = nil
	}
}

func (b *Builder) assemble() (*engine.Epoch, error) {
	var previous *core.Model
	if b.previous != nil {
		previous = b.previous.Model
	}
	model, err := core.NewModel(b.threshold, b.clocks, previous)
	if err != nil {
		return nil, err
	}
	epoch := &engine.Epoch{Model: model, Threshold: b.threshold, Notes: ledger.AppendEpoch(nil, b.threshold)}
	for id := range uint16(len(b.clients)) {
		c, clock := &b.clients[id], b.clocks[id]
		epoch.Clients[id] = c.status
		epoch.Clients[id].Uncertainty, epoch.Clients[id].Stamps, epoch.Clients[id].Bound = c.uncertainty, c.stamps, c.bound
		if !c.newWindow {
			clock.Window = nil
		}
		if c.changed {
			epoch.Notes = ledger.AppendClock(epoch.Notes, id, clock, c.uncertainty, c.stamps)
			epoch.Bounds = ledger.AppendBound(epoch.Bounds, id, c.bound)
		}
		c.changed, c.newWindow = false, false
	}
	b.previous = epoch
	return epoch, nil
}
