// Package stamp is a UDP socket that says when each datagram arrived and left. It is the
// only code that knows where stamps come from: its callers see steady time and a Kind.
//
// Where the NIC gives no stamp the kernel's is used, and failing that the process's clock is
// read before a send or after a receive. Each errs like a longer queue, which the estimator filters out.
package stamp

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"example.com/tommy/internal/clock"
)

// Kind is where a stamp was taken; greater is nearer the wire. The values travel in probes.
type Kind uint8

// The kinds of stamp.
const (
	User Kind = iota
	Software
	Hardware
)

func (s Kind) String() string { return [...]string{"user", "software", "hardware"}[min(s, Hardware)] }

// Stamp is a time on the steady clock.
type Stamp struct {
	Time int64
	Kind Kind
}

// flags returns the SO_TIMESTAMPING flags for a socket, and for a datagram whose transmit
// stamp is wanted. Software stamps stay on beside the NIC's, to fall back on.
func flags(best Kind) (socket int, transmit uint32) {
	socket, transmit = unix.SOF_TIMESTAMPING_SOFTWARE|unix.SOF_TIMESTAMPING_RX_SOFTWARE, unix.SOF_TIMESTAMPING_TX_SOFTWARE
	if best == Hardware {
		socket |= unix.SOF_TIMESTAMPING_RAW_HARDWARE | unix.SOF_TIMESTAMPING_RX_HARDWARE | unix.SOF_TIMESTAMPING_OPT_TX_SWHW
		transmit |= unix.SOF_TIMESTAMPING_TX_HARDWARE
	}
	return socket, transmit
}

// find reads the struct scm_timestamping64 among a datagram's control messages: the kernel's
// stamp, put on the steady clock, and the NIC's, on its own. Zero is no stamp.
func find(control []byte) (software, hardware int64) {
	const timespecSize = 16
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if header.Level == unix.SOL_SOCKET && header.Type == unix.SO_TIMESTAMPING_NEW && len(data) >= 3*timespecSize {
			if software = timespec(data); software != 0 {
				software = clock.FromSystem(software)
			}
			return software, timespec(data[2*timespecSize:])
		}
		control = rest
	}
	return 0, 0
}

func timespec(b []byte) int64 {
	return int64(binary.NativeEndian.Uint64(b))*1e9 + int64(binary.NativeEndian.Uint64(b[8:]))
}

// transmitRequest is the control message that asks for a transmit stamp.
func transmitRequest(flags uint32) []byte {
	header := unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_TIMESTAMPING_OLD}
	header.SetLen(unix.CmsgLen(4))
	control := make([]byte, unix.CmsgSpace(4))
	_, _ = binary.Encode(control, binary.NativeEndian, header) // sized for it above
	binary.NativeEndian.PutUint32(control[unix.CmsgLen(0):], flags)
	return control
}
