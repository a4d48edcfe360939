package nicclock

import (
	"errors"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/lab/nictest"
)

var (
	everything = []int32{int32(udpEvent), int32(anyEvent), int32(all)}
	eventsOnly = everything[:2]
)

func settings(tx int32, rx Filter) unix.HwTstampConfig {
	return unix.HwTstampConfig{Tx_type: tx, Rx_filter: int32(rx)}
}

func TestEnableOnlyWidens(t *testing.T) {
	const on, oneStep, layer2 = unix.HWTSTAMP_TX_ON, unix.HWTSTAMP_TX_ONESTEP_SYNC, unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT
	for name, c := range map[string]struct {
		nic       *nictest.NIC
		eventPort bool
		want      unix.HwTstampConfig
		refusal   string
	}{
		"off":                     {nic: &nictest.NIC{Filters: everything}, want: settings(on, all)},
		"off, port 319":           {nic: &nictest.NIC{Filters: everything}, eventPort: true, want: settings(on, udpEvent)},
		"ptp4l on Ethernet":       {nic: &nictest.NIC{Filters: everything, Settings: settings(on, layer2)}, eventPort: true, want: settings(on, anyEvent)},
		"one-step ptp4l":          {nic: &nictest.NIC{Filters: everything, Settings: settings(oneStep, anyEvent)}, want: settings(oneStep, all)},
		"receive only":            {nic: &nictest.NIC{Filters: everything, Settings: settings(0, all)}, eventPort: true, want: settings(on, all)},
		"unprivileged, on":        {nic: &nictest.NIC{Filters: everything, Settings: settings(on, all), Unprivileged: true}, want: settings(on, all)},
		"unprivileged, off":       {nic: &nictest.NIC{Filters: everything, Unprivileged: true}, refusal: "CAP_NET_ADMIN"},
		"events only":             {nic: &nictest.NIC{Filters: eventsOnly}, refusal: "port 319"},
		"events only, NTP in use": {nic: &nictest.NIC{Filters: eventsOnly, Settings: settings(on, unix.HWTSTAMP_FILTER_NTP_ALL)}, eventPort: true, refusal: "ntp-all"},
		"unreadable":              {nic: &nictest.NIC{Filters: everything, Unreadable: true}, refusal: "does not report"},
		"one-step peer delay":     {nic: &nictest.NIC{Filters: everything, Settings: settings(unix.HWTSTAMP_TX_ONESTEP_P2P, all)}, refusal: "p2p1step"},
		"clock denied":            {nic: &nictest.NIC{Filters: everything, ClockDenied: true}, refusal: "/dev/ptp3"},
		"no stamps":               {nic: &nictest.NIC{}, refusal: "lacks hardware transmit and receive"},
	} {
		t.Run(name, func(t *testing.T) {
			before := c.nic.Settings
			_, err := Enable(c.nic, c.eventPort)
			switch {
			case c.refusal == "":
				if err != nil || c.nic.Settings != c.want || before == c.want && c.nic.Writes != 0 {
					t.Errorf("got %+v in %d writes, %v; want %+v", c.nic.Settings, c.nic.Writes, err, c.want)
				}
			case err == nil || !strings.Contains(err.Error(), c.refusal) || !strings.Contains(err.Error(), "model0"):
				t.Errorf("error %v does not name the interface and %q", err, c.refusal)
			case c.nic.Writes != 0 || c.nic.Opened.Load() != 0:
				t.Error("a refusal changed the NIC or left its clock open")
			}
		})
	}
}

func TestWhatWasGrantedCounts(t *testing.T) {
	for granted, enough := range map[Filter]bool{all: true, some: true, anyEvent: true, unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT: false} {
		nic := &nictest.NIC{Filters: everything, Grants: int32(granted)}
		_, err := Enable(nic, true)
		if (err == nil) != enough || err != nil && (!strings.Contains(err.Error(), "granted "+granted.String()) || nic.Opened.Load() != 0) {
			t.Errorf("granted %v: %v", granted, err)
		}
	}
}

func TestLoopbackHasNoHardware(t *testing.T) {
	if s, err := Capabilities("lo"); err != nil || s.Transmit || s.Receive || s.AnyPort() || s.ClockIndex != -1 {
		t.Errorf("got %+v, %v", s, err)
	}
	if _, err := Open("lo"); err == nil || !strings.Contains(err.Error(), "no hardware clock") {
		t.Errorf("opening its clock gave %v", err)
	}
	if _, err := Capabilities("no-such-link"); !errors.Is(err, unix.ENODEV) {
		t.Errorf("a missing interface gave %v", err)
	}
}

func eachMethod(t *testing.T, test func(*testing.T, *nictest.NIC, *Clock)) {
	for name, nic := range map[string]*nictest.NIC{
		"precise":  {Filters: everything},
		"extended": {Filters: everything, NoPrecise: true},
		"basic":    {Filters: everything, NoPrecise: true, NoExtended: true},
	} {
		t.Run(name, func(t *testing.T) {
			c, err := OpenDevice(nic)
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close()
			test(t, nic, c)
		})
	}
}

func TestAheadIsTheNICsLead(t *testing.T) {
	eachMethod(t, func(t *testing.T, nic *nictest.NIC, c *Clock) {
		lead := func() int64 { now := time.Now().UnixNano(); return nic.At(now) - clock.FromSystem(now) }
		least := lead()
		got, err := c.Ahead()
		if most := lead(); err != nil || got < least-200 || got > most+200 {
			t.Errorf("got %d, %v; want %d to %d", got, err, least, most)
		}
		nic.Down.Store(true)
		if _, err := c.Ahead(); err == nil {
			t.Error("an unreadable clock gave no error")
		}
	})
}

func TestTimelineFollowsDriftAndNeverCrossesAStep(t *testing.T) {
	eachMethod(t, func(t *testing.T, nic *nictest.NIC, c *Clock) {
		timeline := NewTimeline(c)
		// convert stamps a packet, and reads the stamp once the NIC has gained 1.5 µs more.
		convert := func(meanwhile func()) (miss int64, ok bool) {
			time.Sleep(time.Millisecond)
			now := time.Now().UnixNano()
			stamp := nic.At(now)
			meanwhile()
			time.Sleep(5 * time.Millisecond)
			timeline.Mark()
			steady, ok := timeline.Steady(stamp)
			return steady - clock.FromSystem(now), ok
		}
		for _, step := range []int64{50_000, -50_000, 37e9, -37e9} {
			for range 2 {
				if miss, ok := convert(func() {}); !ok || max(miss, -miss) > 200 {
					t.Errorf("before a step of %d: off by %d, %v", step, miss, ok)
				}
			}
			if miss, ok := convert(func() { nic.Step.Add(step) }); ok {
				t.Errorf("a stamp was converted across a step of %d, off by %d", step, miss)
			}
		}
		if _, ok := convert(func() { nic.Down.Store(true) }); ok {
			t.Error("a stamp was converted with no cross-timestamp after it")
		}
	})
}
