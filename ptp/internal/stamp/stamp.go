// Package stamp is a UDP socket that says when each datagram arrived and left. It is the
// only code that knows where stamps come from: its callers see steady time and a Source.
//
// Where the kernel gives no stamp, the process's clock is read before a send or after a
// receive. That errs like a longer queue, which the estimator filters out.
package stamp

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
)

// Source is where a stamp was taken; greater is nearer the wire. The values travel in probes.
type Source uint8

// The sources of a stamp.
const (
	User Source = iota
	Software
	Hardware
)

func (s Source) String() string { return [...]string{"user", "software", "hardware"}[min(s, Hardware)] }

// Stamp is a time on the steady clock.
type Stamp struct {
	Time   int64
	Source Source
}

// stamper is one way to have datagrams stamped.
type stamper interface {
	// enable turns on receive stamps, and the reporting of transmit stamps.
	enable(fd int) error
	// transmitFlags asks for one datagram's transmit stamp.
	transmitFlags() uint32
	// decode reads a struct scm_timestamping.
	decode(times []byte) (Stamp, bool)
}

// kernelStamper has the kernel read the system clock as a datagram passes the driver.
type kernelStamper struct{}

func (kernelStamper) enable(fd int) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING_NEW,
		unix.SOF_TIMESTAMPING_SOFTWARE|unix.SOF_TIMESTAMPING_RX_SOFTWARE)
}

func (kernelStamper) transmitFlags() uint32 { return unix.SOF_TIMESTAMPING_TX_SOFTWARE }

func (kernelStamper) decode(times []byte) (Stamp, bool) {
	const timespecSize = 16
	if len(times) < timespecSize {
		return Stamp{}, false
	}
	system := int64(binary.NativeEndian.Uint64(times))*1e9 + int64(binary.NativeEndian.Uint64(times[8:]))
	if system == 0 {
		return Stamp{}, false
	}
	return Stamp{clock.FromSystem(system), Software}, true
}

// find returns the stamp among a datagram's control messages.
func find(s stamper, control []byte) (Stamp, bool) {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if header.Level == unix.SOL_SOCKET && header.Type == unix.SO_TIMESTAMPING_NEW {
			return s.decode(data)
		}
		control = rest
	}
	return Stamp{}, false
}

// transmitRequest is the control message that asks for a transmit stamp.
func transmitRequest(s stamper) []byte {
	header := unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_TIMESTAMPING_OLD}
	header.SetLen(unix.CmsgLen(4))
	control := make([]byte, unix.CmsgSpace(4))
	_, _ = binary.Encode(control, binary.NativeEndian, header) // sized for it above
	binary.NativeEndian.PutUint32(control[unix.CmsgLen(0):], s.transmitFlags())
	return control
}
