package sim

import (
	"math/big"
	"slices"
	"testing"
	"time"

	"example.com/tommy/core"
	"example.com/tommy/internal/tools/paper"
)

// oracle is the paper's order and stability test, with a floor under each watermark. Its times
// have offset and drift applied, and leave the windows to the paper.
type oracle struct {
	clocks            []core.Clock
	differences       paper.Differences
	threshold         float64
	centres           []int64 // what a corrected time adds to those times
	watermarks        []int64
	pending, released []paper.Event
}

func newOracle(s *stream) *oracle {
	o := &oracle{clocks: s.epochs[0].clocks[:s.Clients], threshold: s.threshold, watermarks: make([]int64, s.Clients)}
	var windows [][]int64
	for client, clock := range o.clocks {
		windows = append(windows, clock.Window)
		o.centres = append(o.centres, s.models[0].Corrected(client, origin)-o.event(int32(client), origin).Timestamp)
	}
	o.differences = paper.Precompute(windows)
	return o
}

func (o *oracle) event(client int32, stamp int64) paper.Event {
	clock := o.clocks[client]
	drift := new(big.Int).Mul(big.NewInt(stamp-clock.Anchor), big.NewInt(clock.Drift))
	return paper.Event{Client: int(client), Timestamp: stamp + clock.Offset + drift.Rsh(drift, 40).Int64()}
}

// contests reports whether y is another client's, and x does not beat it.
func (o *oracle) contests(x, y paper.Event) bool {
	return x.Client != y.Client && (o.differences.Query(x, y) <= o.threshold || o.differences.Query(y, x) > o.threshold)
}

// arrive reports whether a message is a late event.
func (o *oracle) arrive(m *message) (late bool) {
	event := o.event(m.client, m.stamp)
	if o.watermarks[m.client] = event.Timestamp; m.place == heartbeat {
		return false
	}
	if late = slices.ContainsFunc(o.released, func(e paper.Event) bool { return o.contests(e, event) }); !late {
		o.pending = append(o.pending, event)
	}
	return late
}

// ready returns the first batch if it may leave.
func (o *oracle) ready(floor int64) (batch []paper.Event) {
	if len(o.pending) == 0 {
		return nil
	}
	for _, i := range o.differences.Order(o.pending, o.threshold)[0] {
		for client, watermark := range o.watermarks {
			if o.contests(o.pending[i], paper.Event{Client: client, Timestamp: max(watermark, floor-o.centres[client])}) {
				return nil
			}
		}
		batch = append(batch, o.pending[i])
	}
	return batch
}

// widest returns the most by which two corrections can differ, each taken from its centre.
func (o *oracle) widest() int64 {
	var low, high int64
	for client, clock := range o.clocks {
		low, high = min(low, slices.Min(clock.Window)-o.centres[client]), max(high, slices.Max(clock.Window)-o.centres[client])
	}
	return high - low
}

func TestTheStreamIsReleasedAsThePaperWouldWithTheSameFloor(t *testing.T) {
	var byFloor, byWatermarks, late, shared int
	off := Deadline{given: true}
	for seed, d := range []Deadline{Fixed(20 * time.Microsecond), Fixed(200 * time.Microsecond), Auto(), off, Fixed(20 * time.Microsecond), Auto()} {
		c := small()
		c.Seed, c.Clients, c.Duration, c.Rate, c.Noise = uint64(seed), 4, time.Second, 20_000, 5*time.Microsecond
		c.Far, c.Threshold = time.Duration(seed/4)*300*time.Microsecond, 0.5+0.2*float64(seed%2)
		c.MaxSpan, c.LateBudget = time.Second, 0.05 // the paper cuts no batch
		s := newStream(t, c)
		s.models, s.messages = s.models[:1], s.messages[:2000]
		r, err := s.newReplay(c.Load, d)
		if err != nil {
			t.Fatal(err)
		}
		o, before := newOracle(s), r.tuner.Deadline()
		// The timer is set for when a batch is sure to be ready, which can be a window's width after it is.
		slack := o.widest() + 1
		r.watch = func(now int64, arrived *message, released []core.Ranked) {
			floor, earlier := now-r.tuner.Deadline(), now-before-slack
			if before = r.tuner.Deadline(); d == off {
				floor, earlier = 0, 0
			}
			if batch := o.ready(earlier); batch != nil {
				t.Fatalf("seed %d: %v was held until %d", seed, batch, now)
			}
			if arrived != nil && o.arrive(arrived) {
				if late++; len(released) == 0 || !released[0].Late || released[0].Timestamp != arrived.stamp {
					t.Fatalf("seed %d: %+v is late, but %+v left", seed, arrived, released)
				}
				released = released[1:]
			}
			for len(released) > 0 {
				want, size := o.ready(floor), slices.IndexFunc(released, func(e core.Ranked) bool { return e.Last })+1
				if size != len(want) || size == 0 || slices.ContainsFunc(released[:size], func(e core.Ranked) bool {
					return e.Late || !slices.Contains(want, o.event(e.Client, e.Timestamp))
				}) {
					t.Fatalf("seed %d: %+v left, where the paper has %v", seed, released, want)
				}
				if o.ready(0) == nil {
					byFloor++
				} else {
					byWatermarks++
				}
				shared += size - 1
				o.pending = slices.DeleteFunc(o.pending, func(e paper.Event) bool { return slices.Contains(want, e) })
				o.released, released = append(o.released[max(len(o.released)-100, 0):], want...), released[size:]
			}
		}
		if err := r.play(t.Context(), false); err != nil || d != off && len(o.pending) > 0 {
			t.Fatalf("seed %d: %v, with %v left over", seed, err, o.pending)
		}
	}
	if min(byFloor, byWatermarks, late, shared) < 50 {
		t.Errorf("only %d batches left by the floor and %d by watermarks; %d events were late and %d shared a batch", byFloor, byWatermarks, late, shared)
	}
}
