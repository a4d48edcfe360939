package nicclock

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// Filter is a kind of received packet that a NIC can stamp: a HWTSTAMP_FILTER value.
type Filter int32

var filterNames = [...]string{
	"none", "all", "some", "ptpv1-l4-event", "ptpv1-l4-sync", "ptpv1-l4-delay-req",
	"ptpv2-l4-event", "ptpv2-l4-sync", "ptpv2-l4-delay-req", "ptpv2-l2-event", "ptpv2-l2-sync",
	"ptpv2-l2-delay-req", "ptpv2-event", "ptpv2-sync", "ptpv2-delay-req", "ntp-all",
}

// String is the name that ethtool -T prints.
func (f Filter) String() string {
	if f < 0 || int(f) >= len(filterNames) {
		return fmt.Sprintf("filter %d", int32(f))
	}
	return filterNames[f]
}

const (
	none     Filter = unix.HWTSTAMP_FILTER_NONE
	all      Filter = unix.HWTSTAMP_FILTER_ALL
	some     Filter = unix.HWTSTAMP_FILTER_SOME
	udpEvent Filter = unix.HWTSTAMP_FILTER_PTP_V2_L4_EVENT
	anyEvent Filter = unix.HWTSTAMP_FILTER_PTP_V2_EVENT
)

// includes reports whether f stamps every packet that other does. It relies on the kernel's
// numbering, in which each event filter is followed by its subsets.
func (f Filter) includes(other Filter) bool {
	return f == other || f == all || other == none ||
		f == udpEvent && other >= udpEvent && other <= unix.HWTSTAMP_FILTER_PTP_V2_L4_DELAY_REQ ||
		f == anyEvent && other >= udpEvent && other <= unix.HWTSTAMP_FILTER_PTP_V2_DELAY_REQ
}

// Support is what an interface's hardware can do, whether or not it is turned on.
type Support struct {
	Transmit, Receive bool
	Filters           []Filter
	ClockIndex        int // N of /dev/ptpN, or -1 if it has no clock
	// FewSlots says that its transmit stamps may pass through slots that all programs share.
	// While a probe holds the last, ptp4l's message gets no stamp, and its port turns faulty.
	FewSlots bool
}

// slotless is the driver known to put a stamp in each packet's own completion. igb, ixgbe and
// i40e have one slot, and ice 16 or 64, which a burst of probes can fill. No call tells.
const slotless = "mlx5_core"

// CheckSharing returns an error if asking for transmit stamps could rob a PTP daemon of its own.
// It does not look for a daemon, since one may start at any time.
func CheckSharing(d Device) error {
	s, err := support(d)
	if err == nil && s.Transmit && s.FewSlots {
		return fmt.Errorf(`interface %q may have few slots for transmit stamps, and probes could take the one that ptp4l needs: `+
			`if no PTP daemon will ever use it, set timestamping to "hardware"`, d.Name())
	}
	return err
}

// AnyPort reports whether it can stamp more than PTP event messages to port 319.
func (s Support) AnyPort() bool { return slices.Contains(s.Filters, all) }

// Capabilities asks an interface what it can stamp. It changes nothing and needs no privilege.
func Capabilities(interfaceName string) (Support, error) { return support(Interface(interfaceName)) }

func support(d Device) (Support, error) {
	info, err := d.Info()
	if err != nil {
		return Support{}, fmt.Errorf("ask interface %q what it can stamp: %w", d.Name(), err)
	}
	has := func(flag uint32) bool {
		return info.So_timestamping&flag != 0 && info.So_timestamping&unix.SOF_TIMESTAMPING_RAW_HARDWARE != 0
	}
	s := Support{
		Transmit:   has(unix.SOF_TIMESTAMPING_TX_HARDWARE) && info.Tx_types&(1<<unix.HWTSTAMP_TX_ON) != 0,
		Receive:    has(unix.SOF_TIMESTAMPING_RX_HARDWARE),
		ClockIndex: int(info.Phc_index),
	}
	driver, _ := d.Driver() // one without a name is not known to be safe
	s.FewSlots = driver != slotless
	for f := all; f < 32; f++ {
		if info.Rx_filters&(1<<f) != 0 {
			s.Filters = append(s.Filters, f)
		}
	}
	return s, nil
}

// Enable has the NIC stamp probes in both directions, and opens its clock. eventPort says
// that they arrive on port 319. The setting is shared with every other program, so it is
// only ever widened, and is left on.
func Enable(d Device, eventPort bool) (*Clock, error) {
	s, err := support(d)
	switch {
	case err != nil:
		return nil, err
	case !s.Transmit || !s.Receive:
		return nil, fmt.Errorf("interface %q lacks hardware %s stamps: choose one for which ethtool -T lists them", d.Name(), s.lacks())
	}
	c, err := OpenDevice(d)
	if err != nil {
		return nil, err
	}
	needed := all
	if eventPort {
		needed = udpEvent
	}
	if err := widen(d, s, needed); err != nil {
		return nil, errors.Join(fmt.Errorf("interface %q %w", d.Name(), err), c.Close())
	}
	return c, nil
}

func (s Support) lacks() string {
	switch {
	case s.Transmit:
		return "receive"
	case s.Receive:
		return "transmit"
	}
	return "transmit and receive"
}

// widen returns an error that reads on from the interface's name.
func widen(d Device, s Support, needed Filter) error {
	config, err := d.Config()
	if err != nil {
		return fmt.Errorf("does not report its stamp settings (%w), so changing them could break a PTP daemon: update its driver", err)
	}
	if config.Tx_type == unix.HWTSTAMP_TX_ONESTEP_P2P {
		return errors.New("rewrites peer-delay replies: run ptp4l with time_stamping hardware, not p2p1step")
	}
	current := Filter(config.Rx_filter)
	if current.includes(needed) && config.Tx_type != unix.HWTSTAMP_TX_OFF {
		return nil
	}
	filter, err := s.choose(current, needed)
	if err != nil {
		return err
	}
	config.Rx_filter, config.Tx_type = int32(filter), max(config.Tx_type, unix.HWTSTAMP_TX_ON)
	switch err := d.SetConfig(config); {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("does not stamp probes yet: grant CAP_NET_ADMIN, or run hwstamp_ctl -i %s -t %d -r %d as root (%w)",
			d.Name(), config.Tx_type, filter, err)
	case err != nil:
		return fmt.Errorf("refused the receive filter %v: see the kernel's log (%w)", filter, err)
	}
	// A driver may grant other than what was asked. "some" stands for that and more.
	if granted := Filter(config.Rx_filter); config.Tx_type == unix.HWTSTAMP_TX_OFF || granted != some && !granted.includes(needed) {
		return fmt.Errorf("was asked for the receive filter %v, and granted %v with transmit type %d, which leaves probes unstamped: "+
			"choose another interface", filter, granted, config.Tx_type)
	}
	return nil
}

// choose returns the narrowest filter that adds what is needed to the current one.
func (s Support) choose(current, needed Filter) (Filter, error) {
	for _, f := range []Filter{udpEvent, anyEvent, all} {
		if (f == current || slices.Contains(s.Filters, f)) && f.includes(current) && f.includes(needed) {
			return f, nil
		}
	}
	if needed == all && (slices.Contains(s.Filters, udpEvent) || slices.Contains(s.Filters, anyEvent)) {
		return none, errors.New("stamps only PTP event messages to port 319: listen for probes on port 319")
	}
	return none, fmt.Errorf("has no receive filter for both probes and its present one, %v: choose another interface", current)
}
