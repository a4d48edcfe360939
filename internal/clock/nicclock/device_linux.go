package nicclock

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readings is how many tries one cross-timestamp takes the best of.
const readings = 5

// Device is the kernel's calls for one interface and its clock.
type Device interface {
	Name() string
	Driver() (string, error)               // ETHTOOL_GDRVINFO
	Info() (*unix.EthtoolTsInfo, error)    // ETHTOOL_GET_TS_INFO
	Config() (*unix.HwTstampConfig, error) // SIOCGHWTSTAMP
	SetConfig(*unix.HwTstampConfig) error  // SIOCSHWTSTAMP, which writes back what it granted
	OpenClock(index int) error             // needed by the calls below
	Precise() (*unix.PtpSysOffsetPrecise, error)
	Extended() (*unix.PtpSysOffsetExtended, error)
	Basic() (*unix.PtpSysOffset, error)
	Close() error
}

// Interface returns the real Device of that name. It holds nothing until OpenClock.
func Interface(name string) Device { return &device{name: name} }

type device struct {
	name  string
	clock *os.File
}

func (d *device) Name() string { return d.name }

func (d *device) Driver() (string, error) {
	info, err := onSocket(d.name, unix.IoctlGetEthtoolDrvinfo)
	if err != nil {
		return "", err
	}
	return unix.ByteSliceToString(info.Driver[:]), nil
}

func (d *device) Info() (*unix.EthtoolTsInfo, error) {
	return onSocket(d.name, unix.IoctlGetEthtoolTsInfo)
}

func (d *device) Config() (*unix.HwTstampConfig, error) {
	return onSocket(d.name, unix.IoctlGetHwTstamp)
}

func (d *device) SetConfig(config *unix.HwTstampConfig) error {
	_, err := onSocket(d.name, func(fd int, name string) (any, error) {
		return nil, unix.IoctlSetHwTstamp(fd, name, config)
	})
	return err
}

func onSocket[T any](name string, ioctl func(fd int, name string) (T, error)) (result T, err error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return result, err
	}
	result, err = ioctl(fd, name)
	return result, errors.Join(err, unix.Close(fd))
}

// OpenClock opens the clock for reading only, so that nothing here can set it.
func (d *device) OpenClock(index int) (err error) {
	d.clock, err = os.Open(fmt.Sprintf("/dev/ptp%d", index))
	return err
}

func (d *device) Precise() (*unix.PtpSysOffsetPrecise, error) {
	return unix.IoctlPtpSysOffsetPrecise(int(d.clock.Fd()))
}

func (d *device) Extended() (*unix.PtpSysOffsetExtended, error) {
	return unix.IoctlPtpSysOffsetExtended(int(d.clock.Fd()), readings)
}

func (d *device) Basic() (*unix.PtpSysOffset, error) {
	result := &unix.PtpSysOffset{Samples: readings}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, d.clock.Fd(), unix.PTP_SYS_OFFSET, uintptr(unsafe.Pointer(result))); errno != 0 {
		return nil, errno
	}
	return result, nil
}

func (d *device) Close() error { return d.clock.Close() }
