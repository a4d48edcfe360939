package timedaemon

import (
	"encoding/binary"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/facebook/time/ptp/protocol"

	"example.com/tommy/internal/clock"
)

// mock serves a daemon's socket. An answer of nil is silence.
func mock(t *testing.T, name string, answer func(request []byte) []byte) *Daemon {
	path := filepath.Join(t.TempDir(), "s")
	socket, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for request := make([]byte, 1500); ; {
			size, from, err := socket.ReadFrom(request)
			if err != nil {
				return
			}
			if reply := answer(request[:size]); reply != nil {
				_, _ = socket.WriteTo(reply, from)
			}
		}
	}()
	d, _ := New(name+":"+path, 0)
	t.Cleanup(func() { d.Close(); socket.Close() })
	return d
}

var be = binary.BigEndian

// ptp4l has two ports, of which the second may follow. Its clock is 700 ns ahead of the master's.
type ptp4l struct {
	state    protocol.PortState
	stamps   protocol.Timestamping
	flags    byte
	accuracy byte
	ingress  int64
}

func (p ptp4l) answer(request []byte) []byte {
	data := make([]byte, 50)
	switch protocol.ManagementID(be.Uint16(request[52:])) {
	case protocol.IDDefaultDataSet:
		data = data[:20]
		be.PutUint16(data[2:], 2)
	case protocol.IDPortPropertiesNP:
		data = append(data[:10], byte(protocol.PortStateMaster), byte(p.stamps), 3, 'e', 'n', request[43]+'0')
		if request[43] == 2 {
			data[10] = byte(p.state)
		}
	case protocol.IDTimePropertiesDataSet:
		data = []byte{0, 37, p.flags, 0}
	case protocol.IDParentDataSet:
		data = data[:32]
		data[20] = p.accuracy
	case protocol.IDCurrentDataSet:
		data = data[:18]
		be.PutUint64(data[10:], 4_000_000<<16)
	default:
		be.PutUint64(data, 700)
		be.PutUint64(data[8:], uint64(p.ingress))
	}
	reply := append(request[:54:54], data...)
	reply[46] = byte(protocol.RESPONSE)
	be.PutUint16(reply[2:], uint16(len(reply)))
	be.PutUint16(reply[50:], uint16(2+len(data)))
	return reply
}

func TestUTCOfPTP4L(t *testing.T) {
	const nicAhead = 37e9 + 250_000
	onNIC := func(p *ptp4l) { p.stamps, p.ingress = protocol.TimestampingHardware, p.ingress+nicAhead }
	for name, c := range map[string]struct {
		edit    func(*ptp4l)
		offset  int64
		problem string
	}{
		"on the system clock": {edit: func(*ptp4l) {}, offset: -700},
		"on a NIC, in TAI":    {edit: onNIC, offset: 250_000 - 700},
		"listening":           {edit: func(p *ptp4l) { p.state = protocol.PortStateListening }, problem: "follows no reference"},
		"uncalibrated":        {edit: func(p *ptp4l) { p.state = protocol.PortStateUncalibrated }, problem: "follows no reference"},
		"not traceable":       {edit: func(p *ptp4l) { p.flags = 0x0c }, problem: "timeTraceable"},
		"no accuracy":         {edit: func(p *ptp4l) { p.accuracy = 0xfe }, problem: "clockAccuracy 0xfe"},
		"stuck":               {edit: func(p *ptp4l) { p.ingress -= 11e9 }, problem: "last Sync"},
	} {
		began := clock.Now()
		daemon := ptp4l{state: protocol.PortStateSlave, flags: 0x1c, accuracy: byte(protocol.ClockAccuracyMillisecond1), ingress: began - 2e9}
		c.edit(&daemon)
		d := mock(t, "ptp4l", daemon.answer)
		d.nicAhead = func(name string) (int64, error) {
			if name != "en2" {
				return 0, errors.New("the wrong port")
			}
			return nicAhead, nil
		}
		got, err := d.UTC()
		least := 700 + 4_000_000 + 1_000_000 + 2000*clock.MaxDrift + conversionError
		if c.problem != "" {
			if got.Known() || err == nil || !strings.Contains(err.Error(), c.problem) {
				t.Errorf("%s: got %+v and %v, want an error with %q", name, got, err, c.problem)
			}
		} else if err != nil || abs(got.Offset-c.offset) > 300 || got.Error < least || got.Error > least+clock.Drifted(got.Time-began)+300 {
			t.Errorf("%s: got %+v and %v, want an offset of %d within %d", name, got, err, c.offset, least)
		}
	}
}

// chronyd answers a tracking request. The system clock is 2⁻¹⁰ s behind, with a root delay of
// 2⁻¹¹ s and a root dispersion of 2⁻¹³ s.
func chronyd(reference uint32, leap uint16) func([]byte) []byte {
	power := func(exponent int) uint32 { return uint32(exponent+2)<<25 | 1<<23 }
	return func(request []byte) []byte {
		reply := make([]byte, 104)
		reply[0], reply[1], reply[5], reply[7] = 6, 2, 33, 5
		copy(reply[16:20], request[8:])
		be.PutUint32(reply[28:], reference)
		be.PutUint16(reply[54:], leap)
		be.PutUint32(reply[68:], power(-10))
		be.PutUint32(reply[92:], power(-11))
		be.PutUint32(reply[96:], power(-13))
		return reply
	}
}

func TestUTCOfChronydIsAgainstTheSteadyClock(t *testing.T) {
	defer clock.Skew(-time.Second)
	clock.Skew(time.Second) // as after a step of the system clock
	got, err := mock(t, "chronyd", chronyd(1, 0)).UTC()
	if err != nil || abs(got.Offset-(976_563-1e9)) > 20_000 || abs(got.Error-(244_141+122_070+conversionError)) > 300 {
		t.Errorf("got %+v and %v", got, err)
	}
}

func TestUTCIsUnknownWithoutAReference(t *testing.T) {
	for want, answer := range map[string]func([]byte) []byte{
		"follows no":   chronyd(1, 3),
		"no reference": chronyd(0x7f7f0101, 0),
		"timeout":      func([]byte) []byte { return nil },
		"cannot read":  func([]byte) []byte { return []byte{6} },
	} {
		if got, err := mock(t, "chronyd", answer).UTC(); got.Known() || got.Time == 0 || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %+v and %v, want an error with %q", got, err, want)
		}
	}
}
