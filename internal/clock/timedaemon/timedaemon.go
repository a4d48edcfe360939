// Package timedaemon reads the corrections that ptp4l or chronyd measures on this host, and how
// far it is from UTC. It only asks, and changes nothing in the daemon.
package timedaemon

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/facebook/time/ntp/chrony"
	"github.com/facebook/time/ptp/protocol"

	"example.com/tommy/internal/protocol/wire"
)

const (
	timeout       = 500 * time.Millisecond
	ptp4lLifetime = 10 * time.Second
)

// ErrUnsynchronised means that the daemon runs but follows no reference.
var ErrUnsynchronised = errors.New("it follows no reference yet")

// Reading is a daemon's latest measurement.
type Reading struct {
	// Correction is reference minus local at that measurement.
	Correction int64
	// Pending is what the daemon knows the system clock to be behind, and has yet to slew.
	Pending int64
	// Update changes with each new measurement.
	Update int64
	// Lifetime is how long a measurement may be the latest before the daemon counts as stuck.
	Lifetime time.Duration
}

// Daemon is a way to one daemon, for one goroutine. It outlasts the daemon's restarts.
type Daemon struct {
	name, address string
	domain        uint8
	conn          net.Conn
	local         string // our socket's file, if it has one
	nicAhead      func(name string) (int64, error)
}

// ptp4lSockets are the default management sockets: of linuxptp after 4.4, and up to it.
var ptp4lSockets = [2]string{"/var/run/ptp/ptp4l", "/var/run/ptp4l"}

// New takes "ptp4l" for its default socket, "ptp4l:" and a management socket, or
// "chronyd:" and a command socket or host:port.
func New(spec string, domain uint8) (*Daemon, error) {
	name, address, _ := strings.Cut(spec, ":")
	if spec == "ptp4l" {
		address = ptp4lSockets[0]
	}
	if name != "ptp4l" && name != "chronyd" || address == "" {
		return nil, fmt.Errorf(`%q names no time daemon; write "ptp4l", "ptp4l:SOCKET", "chronyd:/run/chrony/chronyd.sock" or "chronyd:127.0.0.1:323"`, spec)
	}
	return &Daemon{name: name, address: address, domain: domain, nicAhead: readNIC}, nil
}

// Read asks the daemon for its latest measurement.
func (d *Daemon) Read() (reading Reading, err error) {
	err = d.ask(func() (err error) {
		if d.name == "ptp4l" {
			reading, err = d.readPTP4L()
		} else {
			reading, err = d.readChronyd()
		}
		return err
	})
	return reading, err
}

// ask runs some questions on an open socket, and names the daemon in their error.
func (d *Daemon) ask(questions func() error) (err error) {
	if d.conn == nil {
		err = d.dial()
	}
	if err == nil {
		err = d.conn.SetDeadline(time.Now().Add(timeout))
	}
	if err == nil {
		err = questions()
	}
	if errors.Is(err, ErrUnsynchronised) || errors.As(err, new(unusable)) {
		return fmt.Errorf("%s at %s: %w", d.name, d.address, err)
	}
	if err != nil {
		// A new socket, so that a late reply is not taken for the next one.
		d.Close()
		return fmt.Errorf("cannot read %s at %s: %w; check that it runs, in this PTP domain if it is ptp4l, and that this user may write to its socket", d.name, d.address, err)
	}
	return nil
}

// Close frees the socket. A later Read opens another.
func (d *Daemon) Close() {
	if d.conn != nil {
		_ = d.conn.Close()
	}
	if d.local != "" {
		_ = os.Remove(d.local)
	}
	d.conn, d.local = nil, ""
}

func (d *Daemon) dial() (err error) {
	if d.name == "chronyd" && !strings.Contains(d.address, "/") {
		d.conn, err = net.Dial("udp", d.address)
		return err
	}
	paths := []string{d.address}
	if d.name == "ptp4l" && slices.Contains(ptp4lSockets[:], d.address) {
		// Either default stands for both, so that an upgrade of linuxptp breaks nothing.
		paths = append(paths, ptp4lSockets[1-slices.Index(ptp4lSockets[:], d.address)])
	}
	for _, path := range paths {
		failed := d.dialUnix(path)
		if failed == nil {
			return nil
		}
		d.Close()
		if err != nil {
			failed = fmt.Errorf("%w, and %w", err, failed)
		}
		err = failed
	}
	return err
}

func (d *Daemon) dialUnix(path string) error {
	// Both daemons reply to a path, which must be one that they can see and write to.
	local := filepath.Join(filepath.Dir(path), "tommy."+rand.Text()[:8]+".sock")
	conn, err := net.DialUnix("unixgram", &net.UnixAddr{Name: local}, &net.UnixAddr{Name: path})
	d.local = local
	if err != nil {
		return err
	}
	d.conn = conn
	return os.Chmod(local, 0o666)
}

func (d *Daemon) readPTP4L() (Reading, error) {
	client := protocol.MgmtClient{Connection: d.conn}
	client.SetDomainNumber(d.domain)
	status, err := client.TimeStatusNP()
	if err != nil {
		return Reading{}, err
	}
	if status.GMPresent == 0 || status.IngressTimeNS == 0 {
		return Reading{}, ErrUnsynchronised
	}
	// The master offset is positive when the local clock is ahead.
	return Reading{Correction: -status.MasterOffsetNS, Update: status.IngressTimeNS, Lifetime: ptp4lLifetime}, nil
}

func (d *Daemon) tracking() (*chrony.ReplyTracking, error) {
	const unsynchronised, localReference = 3, 0x7f7f0101
	reply, err := (&chrony.Client{Connection: d.conn}).Communicate(chrony.NewTrackingPacket())
	if err != nil {
		return nil, err
	}
	tracking, ok := reply.(*chrony.ReplyTracking)
	if !ok {
		return nil, fmt.Errorf("it answered with %T", reply)
	}
	if tracking.LeapStatus == unsynchronised || tracking.RefID == localReference {
		return nil, ErrUnsynchronised
	}
	return tracking, nil
}

func (d *Daemon) readChronyd() (Reading, error) {
	tracking, err := d.tracking()
	if err != nil {
		return Reading{}, err
	}
	// The last offset is positive when the local clock is ahead; the current correction, behind.
	return Reading{
		Correction: -nanoseconds(tracking.LastOffset), Pending: nanoseconds(tracking.CurrentCorrection),
		Update: tracking.RefTime.UnixNano(), Lifetime: max(8*time.Duration(nanoseconds(tracking.LastUpdateInterval)), 10*time.Minute),
	}, nil
}

func nanoseconds(seconds float64) int64 { return int64(math.Round(seconds * 1e9)) }

// Window keeps a daemon's latest corrections.
type Window struct {
	corrections [wire.MaxCorrections]int64
	taken       int
	update      int64
	freshUntil  int64
}

// Add takes a reading made at now, unless it has that measurement already.
func (w *Window) Add(reading Reading, now int64) {
	if w.taken > 0 && reading.Update == w.update {
		return
	}
	if now > w.freshUntil {
		w.taken = 0
	}
	w.corrections[w.taken%len(w.corrections)] = reading.Correction
	w.taken++
	w.update, w.freshUntil = reading.Update, now+int64(max(reading.Lifetime, time.Second))
}

// Clear forgets the corrections, which a step of the system clock has made meaningless.
func (w *Window) Clear() { w.taken = 0 }

// Corrections returns the window, or nothing once the daemon has stopped measuring.
func (w *Window) Corrections(now int64) []int64 {
	if now > w.freshUntil {
		return nil
	}
	return w.corrections[:min(w.taken, len(w.corrections))]
}
