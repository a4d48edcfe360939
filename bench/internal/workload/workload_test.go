package workload

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

const start = 1_800_000_000_000_000_000

func drain(config Config) (events []Event) {
	schedule := config.Schedule(start)
	for event, ok := schedule.Next(); ok; event, ok = schedule.Next() {
		events = append(events, event)
	}
	return events
}

func TestEachLoadIsSeededOrderedAndKeepsItsMeanGap(t *testing.T) {
	for _, load := range []string{Steady, Poisson, Burst} {
		config := Default()
		config.Load, config.Events = load, 20_000
		events := drain(config)
		if len(events) != 20_000 || !slices.Equal(events, drain(config)) {
			t.Fatalf("%s: %d events, or another run differs", load, len(events))
		}
		clients := map[uint16]bool{}
		for i, event := range events {
			clients[event.Client] = true
			if event.Index != uint64(i) || i > 0 && event.Time <= events[i-1].Time {
				t.Fatalf("%s: event %d is out of order: %+v", load, i, event)
			}
		}
		if len(clients) != config.Clients || !clients[1] || !clients[100] {
			t.Errorf("%s: %d clients sent", load, len(clients))
		}
		gap := float64(events[len(events)-1].Time-start) / float64(len(events))
		if math.Abs(gap/float64(config.Gap)-1) > 0.03 {
			t.Errorf("%s: mean gap %.0f ns, want %v", load, gap, config.Gap)
		}
		if config.Seed++; load != Steady && slices.Equal(events, drain(config)) {
			t.Errorf("%s: the seed changes nothing", load)
		}
	}
}

func TestEveryClientAnswersAnAnnouncementWithinTheSpread(t *testing.T) {
	config := Default()
	config.Load, config.Events = Burst, 500
	for burst := range slices.Chunk(drain(config), config.Clients) {
		clients := map[uint16]bool{}
		for _, event := range burst {
			clients[event.Client] = true
		}
		span := time.Duration(burst[len(burst)-1].Time - burst[0].Time)
		if len(clients) != config.Clients || span > config.Spread {
			t.Errorf("%d clients answered within %v", len(clients), span)
		}
	}
}

func TestDurationEndsTheLoad(t *testing.T) {
	config := Default()
	config.Load, config.Duration = Steady, time.Millisecond
	if got := len(drain(config)); got != 100 {
		t.Errorf("%d events in 1 ms at 10 µs", got)
	}
}

func TestClocksAndPathsHaveTheConfiguredSpread(t *testing.T) {
	config := Default()
	var offsets, drifts, delays float64
	const clients = 1000
	for client := range uint16(clients) {
		profile := config.Profile(client, start)
		offset := float64(profile.Clock(start) - start)
		gain := float64(profile.Clock(start+1e9) - profile.Clock(start) - 1e9)
		offsets, drifts = offsets+offset*offset, drifts+gain*gain
		delays += float64(profile.Delay(config.Random(DatagramStream, client)))
	}
	for name, ratio := range map[string]float64{
		"offset": math.Sqrt(offsets/clients) / 1e9, "drift": math.Sqrt(drifts/clients) / 10_000, "delay": delays / clients / 35_000,
	} {
		if math.Abs(ratio-1) > 0.1 {
			t.Errorf("%s is %.2f times what was asked", name, ratio)
		}
	}
}

func TestPayloadShowsAnyChangedBit(t *testing.T) {
	event := Event{Index: 7, Time: start, Client: 3}
	for _, size := range []int{MinPayload, 29, 1200} {
		payload := make([]byte, size)
		PutPayload(payload, event, 2, start+5)
		if got, intact := ParsePayload(payload, 3, 2, start+5); !intact || got != event {
			t.Fatalf("size %d: read %+v, intact %v", size, got, intact)
		}
		for bit := range 8 * size {
			payload[bit/8] ^= 1 << (bit % 8)
			if _, intact := ParsePayload(payload, 3, 2, start+5); intact {
				t.Fatalf("size %d: bit %d went unnoticed", size, bit)
			}
			payload[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestValidateNamesTheFlag(t *testing.T) {
	if err := Default().Validate(); err != nil {
		t.Fatal(err)
	}
	for flag, spoil := range map[string]func(*Config){
		"--clients": func(c *Config) { c.Clients = 1025 },
		"--events":  func(c *Config) { c.Events = 0 },
		"--gap":     func(c *Config) { c.Gap = -1 },
		"--load":    func(c *Config) { c.Load = "flood" },
		"--payload": func(c *Config) { c.Payload = 8 },
		"--drift":   func(c *Config) { c.DriftPPM = math.NaN() },
	} {
		config := Default()
		spoil(&config)
		if err := config.Validate(); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("%s: got %v", flag, err)
		}
	}
}
