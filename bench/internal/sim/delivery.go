package sim

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"example.com/tommy/core"
	"example.com/tommy/internal/protocol/wire"
	"example.com/tommy/internal/sequencer/engine"
)

const (
	deliveredBatches = 5000
	// modelAge is the most that a quiet sender's last Ack, and so its model, lags the sequencer's.
	modelAge = 500 * time.Millisecond
	// deliveryStream is apart from the streams of host.go.
	deliveryStream = 1 << 16
)

// Delivery is how far apart the first and the last subscriber get a batch.
type Delivery struct {
	World   World         `json:"config"`
	Hold    time.Duration `json:"hold_ns"`
	Batches int           `json:"batches"`
	Plain   Spread        `json:"without_hold"`
	Held    Spread        `json:"with_hold"`
	// Late and NoClock count the deliveries that were not held. They are part of Held all the same.
	Late    int `json:"late"`
	NoClock int `json:"no_clock"`
}

// Spread sums up all batches.
type Spread struct {
	P50 time.Duration `json:"p50_ns"`
	P99 time.Duration `json:"p99_ns"`
	Max time.Duration `json:"max_ns"`
}

func newSpread(spreads []time.Duration) Spread {
	slices.Sort(spreads)
	n := len(spreads)
	return Spread{spreads[n/2], spreads[n*99/100], spreads[n-1]}
}

// Deliver makes each client a subscriber, which holds each batch by the model that an Ack told it.
// A batch leaves at its own time, so hold need cover only the paths.
func Deliver(ctx context.Context, config Config, hold time.Duration) (Delivery, error) {
	d := Delivery{World: config.World, Hold: hold, Batches: deliveredBatches}
	if err := cmp.Or(config.Validate(), between("hold", hold, time.Nanosecond, time.Second)); err != nil {
		return d, err
	}
	h, err := record(ctx, config.World, 0)
	if err != nil {
		return d, err
	}
	told, err := h.toldClocks()
	if err != nil {
		return d, err
	}
	var plain, held []time.Duration
	chance, arrivals, deliveries := h.random(deliveryStream, 0), make([]int64, h.Clients), make([]int64, h.Clients)
	for batch := range int64(deliveredBatches) {
		published := h.start() + int64(modelAge) + batch*(int64(h.Duration-modelAge)/deliveredBatches)
		due := published + int64(hold)
		for i, host := range h.hosts {
			arrivals[i] = published + host.forward.delay(chance, published)
			model := told[h.epochAt(published-chance.Int64N(int64(modelAge)))][i]
			// When the host's clock shows what the model asks for. Its drift over so short an error is nothing.
			instant := due + model.ToLocal(due) - host.read(due) + jitter(chance, h.Noise)
			switch deliveries[i] = arrivals[i]; {
			case !model.Known:
				d.NoClock++
			case arrivals[i] > instant:
				d.Late++
			default:
				deliveries[i] = instant
			}
		}
		plain = append(plain, time.Duration(slices.Max(arrivals)-slices.Min(arrivals)))
		held = append(held, time.Duration(slices.Max(deliveries)-slices.Min(deliveries)))
	}
	d.Plain, d.Held = newSpread(plain), newSpread(held)
	return d, nil
}

// toldClocks returns what the engine's Acks say, by epoch and host.
func (h *history) toldClocks() (told [][]wire.Clock, err error) {
	var current engine.Epoch
	for _, kept := range h.epochs {
		if current.Model, err = core.NewModel(0.5, append([]core.Clock{{}}, kept.clocks...), current.Model); err != nil {
			return nil, err
		}
		clocks := make([]wire.Clock, h.Clients)
		for i := range clocks {
			current.Clients[clientID(i)].Uncertain = kept.uncertain[i]
			clocks[i] = current.ClockOf(clientID(i), 0)
		}
		told = append(told, clocks)
	}
	return told, nil
}

// String is the page that `tommy sim --hold` prints.
func (d Delivery) String() string {
	row := func(name string, s Spread) string {
		return fmt.Sprintf("%-16s%12v%12v%12v\n", name, s.P50, s.P99, s.Max)
	}
	return fmt.Sprintf("%d subscribers, delays %q, seed %d: %d batches\n\n%-16s%12s%12s%12s\n%s%s\n%d deliveries were late, and %d had no clock\n",
		d.World.Clients, d.World.Latency, d.World.Seed, d.Batches, "FIRST TO LAST", "P50", "P99", "MAX",
		row("without a hold", d.Plain), row("held "+d.Hold.String(), d.Held), d.Late, d.NoClock)
}
