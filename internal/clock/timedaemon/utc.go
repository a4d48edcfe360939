package timedaemon

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/facebook/time/ptp/protocol"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/clock/nicclock"
)

// conversionError is how far clock.FromSystem can be off: it overlooks a smaller step.
const conversionError = int64(time.Microsecond)

// UTC asks the daemon how this process's steady clock stands to UTC. With an error, the result
// has only its Time.
func (d *Daemon) UTC() (clock.UTC, error) {
	var offset, margin int64
	before := systemAhead()
	err := d.ask(func() (err error) {
		if d.name == "ptp4l" {
			offset, margin, err = d.utcOfPTP4L()
		} else {
			offset, margin, err = d.utcOfChronyd()
		}
		return err
	})
	if err != nil {
		return clock.UTC{Time: clock.Now()}, err
	}
	step := abs(systemAhead() - before) // the answer may be from either side of it
	return clock.UTC{Time: clock.Now(), Offset: offset, Error: margin + step + conversionError}, nil
}

// systemAhead returns the system clock minus the steady one, which is the sum of the steps since the start.
func systemAhead() int64 {
	wall := time.Now().UnixNano()
	return wall - clock.FromSystem(wall)
}

// utcOfChronyd uses the bound in chronyc's manual. It holds under any asymmetry, and chronyd
// raises the dispersion by itself while its sources are silent.
func (d *Daemon) utcOfChronyd() (offset, margin int64, err error) {
	tracking, err := d.tracking()
	if err != nil {
		return 0, 0, err
	}
	return systemAhead() + nanoseconds(tracking.CurrentCorrection), nanoseconds(max(tracking.RootDispersion, 0) + max(tracking.RootDelay, 0)/2), nil
}

// utcOfPTP4L builds a bound, since PTP carries none. It cannot see the error of a boundary clock.
func (d *Daemon) utcOfPTP4L() (offset, margin int64, err error) {
	client := &protocol.MgmtClient{Connection: d.conn, DomainNumber: d.domain}
	port, err := followingPort(client)
	if err != nil {
		return 0, 0, err
	}
	taiAhead, accuracy, err := grandmaster(client)
	if err != nil {
		return 0, 0, err
	}
	current, err := client.CurrentDataSet()
	if err != nil {
		return 0, 0, err
	}
	status, err := client.TimeStatusNP()
	if err != nil {
		return 0, 0, err
	}

	// On the system clock, ptp4l has taken TAI out of its offset. A NIC's clock it keeps on TAI.
	ahead := systemAhead()
	if port.Timestamping == protocol.TimestampingSoftware || port.Timestamping == protocol.TimestampingLegacyHW {
		taiAhead = 0
	} else if ahead, err = d.nicAhead(string(port.Interface)); err != nil {
		return 0, 0, unusable{err}
	}
	age := clock.Now() + ahead - status.IngressTimeNS
	if abs(age) > int64(ptp4lLifetime) {
		return 0, 0, fmt.Errorf("%w: its last Sync message is more than %v old", ErrUnsynchronised, ptp4lLifetime)
	}
	// The servo has since taken out some of the offset. At worst, the whole round trip was one way.
	margin = abs(status.MasterOffsetNS) + abs(int64(current.MeanPathDelay.Nanoseconds())) + accuracy + clock.Drifted(age)
	return ahead - taiAhead - status.MasterOffsetNS, margin, nil
}

// followingPort asks one port at a time, since each would answer a question to all.
func followingPort(client *protocol.MgmtClient) (*protocol.PortPropertiesNPTLV, error) {
	own, err := client.DefaultDataSet()
	if err != nil {
		return nil, err
	}
	for i := range own.NumberPorts {
		request := protocol.PortPropertiesNPRequest()
		request.TargetPortIdentity.PortNumber = i + 1
		reply, err := client.Communicate(request)
		if err != nil {
			return nil, err
		}
		if port, ok := reply.TLV.(*protocol.PortPropertiesNPTLV); ok && port.PortState == protocol.PortStateSlave {
			return port, nil
		}
	}
	return nil, ErrUnsynchronised
}

// grandmaster returns TAI minus UTC, and the accuracy, as the grandmaster announces them.
func grandmaster(client *protocol.MgmtClient) (taiAhead, accuracy int64, err error) {
	const offsetValid, ptpTimescale, timeTraceable = 1 << 2, 1 << 3, 1 << 4
	const needed = offsetValid | ptpTimescale | timeTraceable
	seconds, flags, err := timeProperties(client)
	if err != nil {
		return 0, 0, err
	}
	if flags&needed != needed {
		return 0, 0, unusable{errors.New("its grandmaster does not announce all of ptpTimescale, timeTraceable and currentUtcOffsetValid; check the grandmaster's own source")}
	}
	parent, err := client.ParentDataSet()
	if err != nil {
		return 0, 0, err
	}
	announced := parent.GrandmasterClockQuality.ClockAccuracy
	const picosecond = 0x17 // IEEE 1588-2019, table 5: the values from here to 25 ns are finer
	if announced < picosecond || announced > protocol.ClockAccuracySecond10 {
		return 0, 0, unusable{fmt.Errorf("its grandmaster announces no accuracy (clockAccuracy %#x); check the grandmaster's own source", uint8(announced))}
	}
	return int64(seconds) * 1e9, int64(max(announced, protocol.ClockAccuracyNanosecond25).Duration()), nil
}

// timeProperties gets TIME_PROPERTIES_DATA_SET, which the library cannot decode.
func timeProperties(client *protocol.MgmtClient) (utcOffset int16, flags uint8, err error) {
	const id, data = 52, 54 // where they are in a management message
	request := protocol.CurrentDataSetRequest()
	request.MessageLength = data
	request.TLV = &protocol.ManagementTLVHead{
		TLVHead: protocol.TLVHead{TLVType: protocol.TLVManagement, LengthField: data - id}, ManagementID: protocol.IDTimePropertiesDataSet,
	}
	if err := client.SendPacket(request); err != nil {
		return 0, 0, err
	}
	reply := make([]byte, 128)
	size, err := client.Connection.Read(reply)
	if err != nil {
		return 0, 0, err
	}
	if size < data+4 || protocol.ManagementID(binary.BigEndian.Uint16(reply[id:])) != protocol.IDTimePropertiesDataSet {
		return 0, 0, errors.New("it did not answer with its time properties")
	}
	return int16(binary.BigEndian.Uint16(reply[data:])), reply[data+2], nil
}

// readNIC returns an interface's clock minus the steady clock.
func readNIC(name string) (int64, error) {
	nic, err := nicclock.Open(name)
	if err != nil {
		return 0, err
	}
	ahead, err := nic.Ahead()
	return ahead, errors.Join(err, nic.Close())
}

// unusable is why a daemon that answers well still says nothing of UTC.
type unusable struct{ error }

func abs(n int64) int64 { return max(n, -n) }
