package core_test

import (
	"errors"
	"math"
	"slices"
	"testing"

	"example.com/tommy/core"
)

func exactClocks(clients int) []core.Clock {
	return slices.Repeat([]core.Clock{{Window: []int64{0}}}, clients)
}

func TestGaussianWindowsGiveNoCycles(t *testing.T) {
	const clients, size = 12, 41
	random := newRandom(1)
	clocks := make([]core.Clock, clients)
	for client := range clocks {
		mean, deviation := random.Int64N(10_000), 100+random.Float64()*10_000
		for i := range size {
			quantile := math.Sqrt2 * math.Erfinv(float64(2*i+1-size)/size)
			clocks[client].Window = append(clocks[client].Window, mean+int64(deviation*quantile))
		}
	}
	s := newLive(t, core.Config{Clients: clients}, newModel(t, 0.5, clocks, nil))
	for now := range int64(5000) {
		push(t, s, random.IntN(clients), epoch+20*now)
	}
	for client := range clients {
		s.Leave(client)
	}
	batches := splitBatches(release(s))
	for _, batch := range batches {
		if batch[0].Corrected != batch[len(batch)-1].Corrected {
			t.Fatalf("%+v is more than an exact tie", batch)
		}
	}
	if len(batches) < 4500 {
		t.Fatalf("only %d batches", len(batches))
	}
}

// load is an unbroken stream of Poisson arrivals 100 ns apart, in bursts of 64, without heartbeats.
type load struct {
	*core.Sequencer
	model    *core.Model
	clients  []int
	gaps     []int64
	sent     int
	now      int64
	released []core.Ranked
}

func multimodalClocks(seed, clients int, width int64) []core.Clock {
	random, clocks := newRandom(seed), make([]core.Clock, clients)
	for client := range clocks {
		clocks[client].Window = multimodal(random, 32+random.IntN(33), width)
	}
	return clocks
}

func newLoad(t testing.TB, clients int, width int64) *load {
	l := &load{model: newModel(t, 0.5, multimodalClocks(1, clients, width), nil), now: epoch, released: make([]core.Ranked, 0, 512)}
	l.Sequencer = newLive(t, core.Config{Clients: clients, Queue: 1024, MaxBatch: 256, MaxSpan: 1e6}, l.model)
	random := newRandom(2)
	for range 1 << 16 {
		l.clients, l.gaps = append(l.clients, random.IntN(clients)), append(l.gaps, int64(100*random.ExpFloat64()))
	}
	return l
}

func (l *load) burst(t testing.TB) {
	for range 64 {
		i := l.sent & (1<<16 - 1)
		l.sent, l.now = l.sent+1, l.now+l.gaps[i]
		push(t, l.Sequencer, l.clients[i], l.now)
	}
	for len(l.Release(l.released)) > 0 {
	}
}

func TestUnbrokenLoadKeepsFlowingWithoutAllocation(t *testing.T) {
	for _, width := range []int64{1000, 100_000} {
		l := newLoad(t, 40, width)
		allocations := testing.AllocsPerRun(1, func() {
			for range 300 {
				l.burst(t)
				if l.sent%640 == 0 {
					l.SetModel(l.model)
				}
				if l.Pending() > 2500 {
					t.Fatalf("width %d: %d of %d events are pending", width, l.Pending(), l.sent)
				}
			}
		})
		if allocations != 0 {
			t.Errorf("width %d: %v allocations", width, allocations)
		}
	}
}

func TestNoClientGainsFromExactTies(t *testing.T) {
	const clients, rounds = 5, 5000
	for _, maxBatch := range []int{clients, 2} {
		s := newLive(t, core.Config{Clients: clients, MaxBatch: maxBatch}, newModel(t, 0.5, exactClocks(clients), nil))
		var places [clients][clients]int
		for round := range int64(rounds) {
			for client := range clients {
				push(t, s, client, epoch+round*1000)
				s.Heartbeat(client, epoch+round*1000+1)
			}
			for place, event := range release(s) {
				places[event.Client][place]++
			}
		}
		for client, counts := range places {
			if slices.Min(counts[:]) < 880 || slices.Max(counts[:]) > 1120 {
				t.Errorf("limit %d: client %d took the places %v times, want about 1000 each", maxBatch, client, counts)
			}
		}
	}
}

func TestPushRefusals(t *testing.T) {
	clocks := append(exactClocks(1), core.Clock{}, core.Clock{Offset: 3e18, Window: []int64{0}})
	s := newLive(t, core.Config{Clients: 4, Queue: 3}, newModel(t, 0.5, clocks, nil))
	push(t, s, 0, 5, 5, 6)
	for _, c := range []struct {
		client    int
		timestamp int64
		want      error
	}{
		{0, 7, core.ErrFull}, {0, 5, core.ErrBackwards}, {1, 0, core.ErrNoClock}, {3, 0, core.ErrNoClock},
		{0, math.MaxInt64, core.ErrRange}, {2, math.MinInt64, core.ErrRange}, {2, epoch, core.ErrRange},
	} {
		if err := s.Push(c.client, c.timestamp); !errors.Is(err, c.want) {
			t.Errorf("client %d at %d: %v, want %v", c.client, c.timestamp, err, c.want)
		}
	}
	if s.Pending() != 3 || s.Watermark(0) != 6 || s.Watermark(2) != math.MinInt64 {
		t.Errorf("a refusal changed the state")
	}
}

func TestBadConfigsAreRefused(t *testing.T) {
	model := newModel(t, 0.5, nil, nil)
	for _, config := range []core.Config{{}, {Clients: 1, Queue: -1}, {Clients: 9, Queue: 1 << 30}, {Clients: 1, MaxBatch: -1}, {Clients: 1, MaxSpan: math.MaxInt64}} {
		if _, err := core.New(config, model); err == nil {
			t.Errorf("%+v passed", config)
		}
	}
}

func TestTheEndsOfTheRangeDoNotOverflow(t *testing.T) {
	wide := []int64{-1e17, 1e17, 1e17}
	clocks := []core.Clock{{Window: wide}, {Window: wide}, {Anchor: -4e18, Offset: 4e18, Drift: 1 << 37, Window: wide}}
	s := newLive(t, core.Config{Clients: 3, MaxSpan: 1e18}, newModel(t, 0.9, clocks, nil))
	push(t, s, 0, 4e18)
	push(t, s, 1, -4e18)
	s.Heartbeat(1, math.MaxInt64)
	s.Heartbeat(2, math.MaxInt64)
	released := release(s)
	s.Leave(1)
	s.Leave(2)
	released = append(released, release(s)...)
	if len(released) != 2 || released[0].Client != 1 || !released[0].Last || released[1].Confidence != 1 {
		t.Fatalf("released %+v", released)
	}
}

func TestALiveClientWithoutAClockHoldsEveryoneUp(t *testing.T) {
	s := newLive(t, core.Config{Clients: 2}, newModel(t, 0.5, exactClocks(1), nil))
	push(t, s, 0, 10)
	s.Heartbeat(1, 1000)
	if released := release(s); len(released) != 0 {
		t.Fatalf("released %+v", released)
	}
	s.SetModel(newModel(t, 0.5, exactClocks(2), nil))
	if released := release(s); len(released) != 1 {
		t.Fatalf("released %+v once it had a clock", released)
	}
}

func TestPendingEventsOutliveTheirClock(t *testing.T) {
	s := newLive(t, core.Config{Clients: 2}, newModel(t, 0.5, plainClocks([]int64{100}, []int64{0}), nil))
	push(t, s, 0, 10)
	push(t, s, 1, 50, 200)
	s.SetModel(newModel(t, 0.5, plainClocks(nil, []int64{0}), nil))
	s.Leave(0)
	if released := release(s); len(released) != 3 || released[1].Corrected != 110 {
		t.Fatalf("released %+v", released)
	}
}

func TestASwapNeverMakesALiveClientLate(t *testing.T) {
	clocks := exactClocks(2)
	s := newLive(t, core.Config{Clients: 2}, newModel(t, 0.5, clocks, nil))
	s.Leave(1)
	push(t, s, 0, 100)
	release(s)
	s.Join(1)
	clocks[1].Offset = -50
	s.SetModel(newModel(t, 0.5, clocks, nil))
	if !s.Late(1, 100) || s.Late(1, 101) {
		t.Fatalf("late at 100: %v, at 101: %v", s.Late(1, 100), s.Late(1, 101))
	}
	push(t, s, 1, 100, 101)
	if released := release(s); len(released) != 2 || !released[0].Late || released[1].Late {
		t.Fatalf("released %+v", released)
	}
}

func TestResetLetsAClientReturnWithAnotherClock(t *testing.T) {
	clocks := exactClocks(2)
	s := newLive(t, core.Config{Clients: 2}, newModel(t, 0.5, clocks, nil))
	push(t, s, 0, epoch)
	s.Heartbeat(1, epoch+10)
	release(s)
	s.Reset(1)
	clocks[1].Offset = epoch
	s.SetModel(newModel(t, 0.5, clocks, nil))
	push(t, s, 1, 0, 5)
	s.Heartbeat(0, epoch+10)
	if released := release(s); len(released) != 2 || !released[0].Late || released[1].Late || released[1].Corrected != epoch+5 {
		t.Fatalf("released %+v", released)
	}
}
