package ptp

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock/nicclock"
	"example.com/tommy/internal/clock/stamp"
	"example.com/tommy/internal/lab/nictest"
	"example.com/tommy/internal/protocol/pdelay"
)

// driverTime is how long the model takes between the kernel's stamp and the NIC's.
const driverTime = 200 * time.Microsecond

// modelHost puts a modelled NIC under real sockets, as timestamping.rst describes one. The
// real kernel's stamp plays the moment on the wire.
type modelHost struct {
	nictest.NIC
	zeroStamps       atomic.Bool  // the NIC stamps nothing
	noTransmitStamps atomic.Bool  // of either kind
	eventPortOut     atomic.Bool  // like sfc, it stamps a departure only to port 319, which no test with this uses
	slotTaken        atomic.Int64 // times that a send asked for the NIC's stamp
	otherNIC         atomic.Bool  // arrivals are stamped by a clock that is 100 µs + driverTime ahead
}

func newModelHost(filters ...int32) *modelHost { return &modelHost{NIC: nictest.NIC{Filters: filters}} }

func (h *modelHost) Device(string) nicclock.Device { return &h.NIC }

func (h *modelHost) Stamp(fd, flags int) (stamp.Calls, error) {
	calls, err := stamp.Linux{}.Stamp(fd, flags)
	if err != nil {
		return nil, err
	}
	name, err := unix.Getsockname(fd)
	if err != nil {
		return nil, err
	}
	return &modelSocket{Calls: calls, host: h, flags: flags, port: name.(*unix.SockaddrInet4).Port}, nil
}

type modelSocket struct {
	stamp.Calls
	host        *modelHost
	flags, port int
	requested   atomic.Uint32 // by the last send that asked for stamps
}

func (s *modelSocket) Send(fd int, data, control []byte, to unix.Sockaddr) error {
	if control != nil {
		s.requested.Store(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]))
		if s.requested.Load()&unix.SOF_TIMESTAMPING_TX_HARDWARE != 0 {
			s.host.slotTaken.Add(1)
		}
	}
	time.Sleep(driverTime)
	return s.Calls.Send(fd, data, control, to)
}

func (s *modelSocket) Receive(fd, flags int) (messages []stamp.Message) {
	for _, m := range s.Calls.Receive(fd, flags) {
		controls, _ := unix.ParseSocketControlMessage(m.Control)
		i := slices.IndexFunc(controls, func(c unix.SocketControlMessage) bool { return c.Header.Type == unix.SO_TIMESTAMPING_NEW })
		if i < 0 {
			messages = append(messages, m)
			continue
		}
		var at unix.Timespec
		_, _ = binary.Decode(controls[i].Data, binary.NativeEndian, &at)
		if flags&unix.MSG_ERRQUEUE != 0 {
			messages = append(messages, s.departed(m, at.Nano())...)
		} else {
			messages = append(messages, s.arrived(m, at.Nano()))
		}
	}
	return messages
}

func (s *modelSocket) reportsHardware() bool {
	return s.flags&unix.SOF_TIMESTAMPING_RAW_HARDWARE != 0 && !s.host.zeroStamps.Load()
}

// arrived gives one message with both stamps.
func (s *modelSocket) arrived(m stamp.Message, wire int64) stamp.Message {
	time.Sleep(driverTime)
	filter, event := s.host.Settings.Rx_filter, s.port == pdelay.EventPort && m.Data[0]&0x08 == 0
	passes := filter == unix.HWTSTAMP_FILTER_ALL || filter == unix.HWTSTAMP_FILTER_PTP_V2_EVENT && event
	var hardware int64
	if passes && s.reportsHardware() && s.flags&unix.SOF_TIMESTAMPING_RX_HARDWARE != 0 {
		if hardware = s.host.At(wire); s.host.otherNIC.Load() {
			hardware += int64(100*time.Microsecond + driverTime)
		}
	}
	return withStamps(m, wire+int64(driverTime), hardware)
}

// departed gives a message for each stamp. The NIC's displaces the kernel's, unless both are asked for.
func (s *modelSocket) departed(m stamp.Message, wire int64) (messages []stamp.Message) {
	if s.host.noTransmitStamps.Load() {
		return nil
	}
	inProgress := s.requested.Load()&unix.SOF_TIMESTAMPING_TX_HARDWARE != 0 && s.host.Settings.Tx_type != unix.HWTSTAMP_TX_OFF
	if !inProgress || s.flags&unix.SOF_TIMESTAMPING_OPT_TX_SWHW != 0 {
		messages = append(messages, withStamps(m, wire-int64(driverTime), 0))
	}
	if inProgress && s.reportsHardware() && !s.host.eventPortOut.Load() {
		messages = append(messages, withStamps(m, 0, s.host.At(wire)))
	}
	return messages
}

func withStamps(m stamp.Message, software, hardware int64) stamp.Message {
	times := [3]unix.Timespec{unix.NsecToTimespec(software), 2: unix.NsecToTimespec(hardware)}
	header := unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_TIMESTAMPING_NEW}
	header.SetLen(unix.CmsgLen(binary.Size(times)))
	m.Control, _ = binary.Append(nil, binary.NativeEndian, header)
	m.Control, _ = binary.Append(m.Control, binary.NativeEndian, times)
	return m
}
