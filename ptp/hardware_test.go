package ptp

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
)

const quickly = 4 * time.Millisecond

// modelPair is a Prober and a Responder, each on a modelled host.
func modelPair(t *testing.T, sequencer, client *modelHost, timestamping string) (*Prober, *Responder) {
	t.Helper()
	p, err := listenOn(sequencer, ProberConfig{Interval: quickly, Timestamping: timestamping})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Close() })
	r, err := respondOn(client, ResponderConfig{Timestamping: timestamping})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	connect(p, r, Identity{Client: 7, Session: 9, Key: testKey})
	return p, r
}

// awaitEstimate waits until the only peer's clock is known to be this far ahead of the steady one.
func awaitEstimate(t *testing.T, p *Prober, stamps string, ahead int64, within time.Duration) (e Estimate) {
	t.Helper()
	eventually(t, fmt.Sprintf("%s stamps put the clock %d ns ahead, within %v", stamps, ahead, within), func() bool {
		e = p.Estimates(nil)[0]
		now := clock.Now()
		return e.Usable && e.Stamps == stamps && time.Duration(miss(e, now+ahead, now)).Abs() < within
	})
	return e
}

func TestNICStampsLeaveOutTheDrivers(t *testing.T) {
	t.Parallel()
	sequencer, client := newModelHost(unix.HWTSTAMP_FILTER_ALL), newModelHost(unix.HWTSTAMP_FILTER_ALL)
	client.NoPrecise = true
	client.Step.Store(-1000e9)
	p, r := modelPair(t, sequencer, client, "hardware")
	if e := awaitEstimate(t, p, "hardware", 0, 10*time.Microsecond); e.Delay > int64(driverTime/4) {
		t.Errorf("the delay is %d ns, so some stamp was not the NIC's", e.Delay)
	}
	for _, step := range []int64{37e9, -37e9, 2e6, -2e6} {
		sequencer.Step.Add(step)
		client.Step.Add(-step)
		target := p.Counters()["exchanges"] + 2*stampsMemory
		eventually(t, "probing goes on", func() bool { return p.Counters()["exchanges"] >= target })
		awaitEstimate(t, p, "hardware", 0, 10*time.Microsecond)
	}
	p.Close()
	r.Close()
	if sequencer.Opened.Load() != 0 || client.Opened.Load() != 0 {
		t.Error("a NIC's clock was left open")
	}
}

func TestMissingStampsFallBackAndAreLabelled(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil  func(*modelHost, bool)
		stamps string
	}{
		"zero NIC stamps":     {func(h *modelHost, on bool) { h.zeroStamps.Store(on) }, "software"},
		"unreadable clock":    {func(h *modelHost, on bool) { h.Down.Store(on) }, "software"},
		"another NIC's clock": {func(h *modelHost, on bool) { h.otherNIC.Store(on) }, "software"},
		"no transmit stamps":  {func(h *modelHost, on bool) { h.noTransmitStamps.Store(on) }, "user"},
	} {
		for side, where := range []string{"sequencer", "client"} {
			t.Run(name+" at the "+where, func(t *testing.T) {
				t.Parallel()
				hosts := []*modelHost{newModelHost(unix.HWTSTAMP_FILTER_ALL), newModelHost(unix.HWTSTAMP_FILTER_ALL)}
				p, _ := modelPair(t, hosts[0], hosts[1], "auto")
				awaitEstimate(t, p, "hardware", 0, 10*time.Microsecond)
				c.spoil(hosts[side], true)
				awaitEstimate(t, p, c.stamps, 0, 2*time.Millisecond)
				c.spoil(hosts[side], false)
				awaitEstimate(t, p, "hardware", 0, 10*time.Microsecond)
			})
		}
	}
}

func TestTimestampingChoosesTheSource(t *testing.T) {
	t.Parallel()
	on := unix.HwTstampConfig{Tx_type: unix.HWTSTAMP_TX_ON, Rx_filter: unix.HWTSTAMP_FILTER_ALL}
	for name, c := range map[string]struct {
		timestamping, want string
		change             func(*modelHost)
	}{
		"software by choice":       {"software", "software", func(*modelHost) {}},
		"unprivileged, stamps off": {"", "software", func(h *modelHost) { h.Unprivileged = true }},
		"unprivileged, stamps on":  {"", "hardware", func(h *modelHost) { h.Unprivileged, h.Settings = true, on }},
		"port 319 only":            {"", "software", func(h *modelHost) { h.Filters[0] = unix.HWTSTAMP_FILTER_PTP_V2_EVENT }},
	} {
		t.Run(name, func(t *testing.T) {
			sequencer, client := newModelHost(unix.HWTSTAMP_FILTER_ALL), newModelHost(unix.HWTSTAMP_FILTER_ALL)
			c.change(sequencer)
			c.change(client)
			p, _ := modelPair(t, sequencer, client, c.timestamping)
			e := awaitEstimate(t, p, c.want, 0, 50*time.Microsecond)
			if (e.Delay > int64(driverTime)) != (c.want == "software") || sequencer.Writes+client.Writes != 0 {
				t.Errorf("delay %d ns, after %d changes to the NICs", e.Delay, sequencer.Writes+client.Writes)
			}
		})
	}
}

func TestTheOnlySlotIsLeftToPTP4L(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]unix.HwTstampConfig{
		"ptp4l runs":         {Tx_type: unix.HWTSTAMP_TX_ON, Rx_filter: unix.HWTSTAMP_FILTER_ALL},
		"ptp4l starts later": {},
	} {
		for timestamping, want := range map[string]string{"auto": "software", "hardware": "hardware"} {
			t.Run(name+", "+timestamping, func(t *testing.T) {
				hosts := []*modelHost{newModelHost(unix.HWTSTAMP_FILTER_ALL), newModelHost(unix.HWTSTAMP_FILTER_ALL)}
				for _, h := range hosts {
					h.OneSlot, h.Settings = true, settings
				}
				p, r := modelPair(t, hosts[0], hosts[1], timestamping)
				awaitEstimate(t, p, want, 0, 2*time.Millisecond)
				for i, why := range []error{p.WhySoftware(), r.WhySoftware()} {
					touched := hosts[i].slotTaken.Load() > 0 || hosts[i].Writes > 0
					if touched != (want == "hardware") || touched == strings.Contains(fmt.Sprint(why), "ptp4l needs") {
						t.Errorf("host %d: the NIC was used: %v; reason: %v", i, touched, why)
					}
				}
			})
		}
	}
}

// The kernel's stamp one way and the NIC's the other would put the clock off by half of driverTime.
func TestStampsInOneDirectionAreUnusedAndReported(t *testing.T) {
	t.Parallel()
	for side := range 2 {
		hosts := []*modelHost{newModelHost(unix.HWTSTAMP_FILTER_ALL), newModelHost(unix.HWTSTAMP_FILTER_ALL)}
		hosts[side].eventPortOut.Store(true)
		p, r := modelPair(t, hosts[0], hosts[1], "auto")
		ends := []interface {
			WhySoftware() error
			Counters() map[string]uint64
		}{p, r}
		eventually(t, "the missing stamps are reported", func() bool {
			return strings.Contains(fmt.Sprint(ends[side].WhySoftware()), "probes that leave") && ends[side].Counters()["no_nic_stamp"] > 0
		})
		awaitEstimate(t, p, "software", 0, driverTime/8)
		if err := ends[1-side].WhySoftware(); err != nil {
			t.Errorf("the sound NIC is blamed: %v", err)
		}
	}
}

func TestAnEventOnlyNICStampsOnPort319(t *testing.T) {
	t.Parallel()
	lab := newLab(t)
	p := inside(t, lab.Server, func() (*Prober, error) {
		config := ProberConfig{Listen: netip.AddrPortFrom(lab.Server.IPv4, 319), Timestamping: "hardware", Daemons: true}
		return listenOn(newModelHost(unix.HWTSTAMP_FILTER_PTP_V2_EVENT), config)
	})
	r := inside(t, lab.Client, func() (*Responder, error) {
		config := ResponderConfig{Listen: netip.AddrPortFrom(lab.Client.IPv4, 319), Timestamping: "hardware"}
		return respondOn(newModelHost(unix.HWTSTAMP_FILTER_PTP_V2_EVENT), config)
	})
	connect(p, r, Identity{Client: 7, Session: 9})
	awaitEstimate(t, p, "hardware", 0, 10*time.Microsecond)
}

func TestBadTimestampingIsRefused(t *testing.T) {
	for want, config := range map[string]ResponderConfig{
		`interface "lo" lacks hardware transmit and receive stamps`: {Timestamping: "hardware"},
		`timestamping "nic" is unknown`:                             {Timestamping: "nic"},
		`no interface "no-such-link"`:                               {Interface: "no-such-link"},
		`no interface has the address 127.0.0.2`:                    {Timestamping: "hardware", Listen: netip.MustParseAddrPort("127.0.0.2:0")},
	} {
		_, responding := Respond(config)
		_, probing := Listen(ProberConfig{Listen: config.Listen, Timestamping: config.Timestamping, Interface: config.Interface})
		for _, err := range []error{responding, probing} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}
