// Package nictest models a NIC's stamp settings and clock for tests, after the kernel's
// Documentation/networking/timestamping.rst and include/uapi/linux/ptp_clock.h.
package nictest

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// NIC is a nicclock.Device. Its clock is on TAI and gains 300 ppm. Set the plain fields before use.
type NIC struct {
	Filters  []int32 // supported, narrowest first; none means that it stamps nothing
	Settings unix.HwTstampConfig
	Writes   int // changes to Settings

	OneSlot bool  // it is an igb, with one slot for a transmit stamp, and not an mlx5
	Grants  int32 // if set, the filter that it grants whichever is asked for

	Unprivileged, Unreadable, ClockDenied bool
	NoPrecise, NoExtended                 bool

	Step   atomic.Int64 // added to its clock
	Down   atomic.Bool  // its clock cannot be read
	Opened atomic.Int64 // descriptors of its clock
}

var start = time.Now().UnixNano()

// At returns what the NIC's clock shows at a system time.
func (n *NIC) At(system int64) int64 { return system + 37e9 + (system-start)*3/10_000 + n.Step.Load() }

// Name implements nicclock.Device.
func (n *NIC) Name() string { return "model0" }

// Driver implements nicclock.Device.
func (n *NIC) Driver() (string, error) {
	if n.OneSlot {
		return "igb", nil
	}
	return "mlx5_core", nil
}

// Info implements nicclock.Device.
func (n *NIC) Info() (*unix.EthtoolTsInfo, error) {
	info := &unix.EthtoolTsInfo{Phc_index: -1}
	for _, filter := range n.Filters {
		info.So_timestamping = unix.SOF_TIMESTAMPING_TX_HARDWARE | unix.SOF_TIMESTAMPING_RX_HARDWARE | unix.SOF_TIMESTAMPING_RAW_HARDWARE
		info.Phc_index, info.Tx_types = 3, 1<<unix.HWTSTAMP_TX_OFF|1<<unix.HWTSTAMP_TX_ON
		info.Rx_filters |= 1<<filter | 1<<unix.HWTSTAMP_FILTER_NONE
	}
	return info, nil
}

// Config implements nicclock.Device. Any process may ask, but not every driver answers.
func (n *NIC) Config() (*unix.HwTstampConfig, error) {
	if n.Unreadable {
		return nil, unix.EOPNOTSUPP
	}
	settings := n.Settings
	return &settings, nil
}

// SetConfig implements nicclock.Device. It replaces the settings, whoever made them.
func (n *NIC) SetConfig(config *unix.HwTstampConfig) error {
	switch {
	case n.Unprivileged:
		return unix.EPERM
	case !slices.Contains(n.Filters, config.Rx_filter):
		return unix.ERANGE
	}
	config.Rx_filter = cmp.Or(n.Grants, config.Rx_filter)
	n.Settings = *config
	n.Writes++
	return nil
}

// OpenClock implements nicclock.Device.
func (n *NIC) OpenClock(index int) error {
	switch {
	case index != 3:
		return unix.ENOENT
	case n.ClockDenied:
		return unix.EACCES
	}
	n.Opened.Add(1)
	return nil
}

// Close implements nicclock.Device.
func (n *NIC) Close() error {
	n.Opened.Add(-1)
	return nil
}

// Precise implements nicclock.Device.
func (n *NIC) Precise() (*unix.PtpSysOffsetPrecise, error) {
	if n.NoPrecise || n.Down.Load() {
		return nil, unix.EOPNOTSUPP
	}
	now := time.Now().UnixNano()
	return &unix.PtpSysOffsetPrecise{Device: split(n.At(now)), Realtime: split(now)}, nil
}

// Extended implements nicclock.Device.
func (n *NIC) Extended() (*unix.PtpSysOffsetExtended, error) {
	if n.NoExtended || n.Down.Load() {
		return nil, unix.EOPNOTSUPP
	}
	times, result := n.readings(), &unix.PtpSysOffsetExtended{Samples: 3}
	for i := range result.Samples {
		copy(result.Ts[i][:], times[2*i:])
	}
	return result, nil
}

// Basic implements nicclock.Device.
func (n *NIC) Basic() (*unix.PtpSysOffset, error) {
	if n.Down.Load() {
		return nil, unix.EIO
	}
	result := &unix.PtpSysOffset{Samples: 3}
	copy(result.Ts[:], n.readings())
	return result, nil
}

// readings alternates system and NIC time. Interrupts spoil the first and the last of the three.
func (n *NIC) readings() []unix.PtpClockTime {
	now := time.Now().UnixNano()
	return []unix.PtpClockTime{
		split(now - 90_000), split(n.At(now - 89_000)), split(now - 400), split(n.At(now)),
		split(now + 400), split(n.At(now + 800)), split(now + 70_000),
	}
}

func split(t int64) unix.PtpClockTime { return unix.PtpClockTime{Sec: t / 1e9, Nsec: uint32(t % 1e9)} }
