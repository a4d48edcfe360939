package deadline

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
)

const (
	us     = int64(1000)
	ms     = 1000 * us
	origin = 1_800_000_000 * 1000 * ms
)

var auto = Policy{Auto: true, Budget: 0.001, Max: ms}

type event struct {
	client      int
	at, arrival int64
}

type outcome struct {
	late, events [10]float64
	deadlines    []int64 // at each arrival
	tuner        *Tuner
}

// play sends 10,000 events a second from ten clients. An event is late if a later one had come,
// and had passed its deadline.
func play(seconds int64, delay func(r *rand.Rand, client int, at int64) int64) (o outcome) {
	random := rand.New(rand.NewPCG(1, 2))
	var events []event
	for at := int64(0); at < seconds*1000*ms; at += int64(random.ExpFloat64() * float64(100*us)) {
		client := random.IntN(10)
		events = append(events, event{client, origin + at, origin + at + delay(random, client, at)})
	}
	var lastArrival [10]int64
	for i := range events { // a client's events arrive in their order
		e := &events[i]
		e.arrival = max(e.arrival, lastArrival[e.client]+1)
		lastArrival[e.client] = e.arrival
	}
	slices.SortFunc(events, func(a, b event) int { return cmp.Compare(a.arrival, b.arrival) })
	o.tuner = NewTuner(auto, 10)
	var waiting []int64
	released := int64(0)
	for _, e := range events {
		waiting = slices.DeleteFunc(waiting, func(at int64) bool {
			due := at < e.arrival-o.tuner.Deadline()
			if due {
				released = max(released, at)
			}
			return due
		})
		if o.events[e.client]++; e.at < released {
			o.late[e.client]++
		}
		o.tuner.Observe(e.client, e.at, e.arrival, e.at < released)
		o.tuner.Advance(e.arrival)
		waiting, o.deadlines = append(waiting, e.at), append(o.deadlines, o.tuner.Deadline())
	}
	return o
}

func near(r *rand.Rand, _ int, _ int64) int64 { return 10*us + int64(r.ExpFloat64()*float64(5*us)) }

func (o outcome) check(t *testing.T, served int, low, high int64) {
	t.Helper()
	for client := range o.late {
		if share := o.late[client] / o.events[client]; client < served && share > auto.Budget || o.tuner.Unserved(client) != (client >= served) {
			t.Errorf("client %d has a late share of %.4f; unserved: %v", client, share, o.tuner.Unserved(client))
		}
	}
	if last := o.tuner.Deadline(); last < low || last > high {
		t.Errorf("the deadline ends at %d ns, want %d to %d", last, low, high)
	}
}

func TestItFallsToWhatTheClientsNeed(t *testing.T) { play(20, near).check(t, 10, 20*us, 50*us) }

func TestItLeavesTheCapWithinASecond(t *testing.T) {
	if last := play(1, near).tuner.Deadline(); last > 50*us {
		t.Errorf("the deadline is still %d ns", last)
	}
}

func TestSlowIsNotLateIfAllAreEquallySlow(t *testing.T) {
	play(10, func(*rand.Rand, int, int64) int64 { return 500 * us }).check(t, 10, 0, 2*us)
}

func TestAFarClientIsServed(t *testing.T) {
	play(20, func(r *rand.Rand, client int, at int64) int64 {
		return near(r, client, at) + int64(client/9)*300*us
	}).check(t, 10, 300*us, 370*us)
}

func TestAClientBeyondTheCapDoesNotHoldTheOthers(t *testing.T) {
	for _, delay := range []func(*rand.Rand) int64{
		func(*rand.Rand) int64 { return 5 * ms },
		func(r *rand.Rand) int64 { return r.Int64N(3 * ms) },
	} {
		play(20, func(r *rand.Rand, client int, at int64) int64 {
			return near(r, client, at) + int64(client/9)*delay(r)
		}).check(t, 9, 20*us, 50*us)
	}
}

func TestItRisesQuicklyAndFallsSlowly(t *testing.T) {
	o := play(80, func(r *rand.Rand, client int, at int64) int64 {
		if client == 9 && at >= 10_000*ms && at < 10_020*ms {
			return 300 * us
		}
		return near(r, client, at)
	})
	risen := slices.IndexFunc(o.deadlines[90_000:], func(d int64) bool { return d > 250*us }) + 90_000
	if o.deadlines[90_000] > 50*us || o.deadlines[risen+10_000] < 200*us {
		t.Errorf("the deadline is %d ns before, and %d a second after", o.deadlines[90_000], o.deadlines[risen+10_000])
	}
	o.check(t, 10, 20*us, 60*us)
}

func TestBucketsCoverEachNeedClosely(t *testing.T) {
	for need := int64(1); need < 1000*ms; need += need/7 + 1 {
		if end := endOf(bucketOf(need)); end <= need || end > need+need/16+1024 {
			t.Fatalf("%d ns is counted as %d", need, end)
		}
	}
}
