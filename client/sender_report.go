package client

import (
	"errors"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/internal/clock/nicclock"
	"example.com/tommy/internal/clock/timedaemon"
	"example.com/tommy/internal/protocol/wire"
)

const reportInterval = 100 * time.Millisecond

// reporter ties the sender's steady timestamps to the clock that the host's time daemon keeps,
// for the sources in which the sender itself answers no probes, or for the sequencer to check them by.
type reporter struct {
	daemon *timedaemon.Daemon
	nic    *nicclock.Clock
	window timedaemon.Window
	system int64 // the system clock minus the steady clock
}

func newReporter(config SenderConfig) (r *reporter, err error) {
	r = new(reporter)
	if config.TimeDaemon != "" {
		if r.daemon, err = timedaemon.New(config.TimeDaemon, config.PTPDomain); err != nil {
			return nil, err
		}
		if _, err := r.daemon.Read(); err != nil && !errors.Is(err, timedaemon.ErrUnsynchronised) {
			return nil, err
		}
	}
	if config.NICClock != "" {
		if r.nic, err = nicclock.Open(config.NICClock); err != nil {
			r.close()
			return nil, err
		}
	}
	return r, nil
}

func (r *reporter) close() {
	if r.daemon != nil {
		r.daemon.Close()
	}
	if r.nic != nil {
		_ = r.nic.Close()
	}
}

// check refuses a sender that is set up for another source than the sequencer expects.
func (r *reporter) check(source wire.Source) error {
	switch {
	case source == wire.SourceReported && r.daemon == nil:
		return errors.New(`the sequencer expects this client to report its corrections; name the time daemon (TimeDaemon, --time-daemon), or change the client's source there`)
	case source == wire.SourcePTP4L && r.daemon != nil:
		return errors.New(`a time daemon is named, but the sequencer would ignore it; set source = "reported" or "library" for this client there, or name none`)
	}
	return nil
}

// wanted reports whether there is anything to report.
func (r *reporter) wanted(source wire.Source) bool {
	return source != wire.SourceLibrary || r.daemon != nil
}

// measure returns what to report. After an error the sequencer's window goes stale, and it says so.
func (r *reporter) measure(source wire.Source) (bias int64, window []int64, err error) {
	wall := time.Now().UnixNano()
	system := wall - clock.FromSystem(wall)
	if system != r.system {
		r.system = system
		r.window.Clear()
	}
	switch {
	case source == wire.SourcePTP4L && r.nic != nil:
		bias, err = r.nic.Ahead()
		return bias, nil, err
	case source == wire.SourcePTP4L || r.daemon == nil:
		return system, nil, nil
	}
	reading, err := r.daemon.Read()
	if err != nil {
		return 0, nil, err
	}
	r.window.Add(reading, clock.Now())
	return system + reading.Pending, r.window.Corrections(clock.Now()), nil
}

// report runs from when there is first something to report until the sender stops.
func (s *Sender) report() {
	ticker := time.NewTicker(reportInterval)
	defer ticker.Stop()
	for {
		s.mu.Lock()
		source := s.machine.Source()
		s.mu.Unlock()
		if s.reporter.wanted(source) {
			bias, window, err := s.reporter.measure(source)
			s.mu.Lock()
			if s.clockErr = err; err == nil {
				s.machine.Report(bias, window)
			}
			s.mu.Unlock()
		}
		select {
		case <-s.stopped:
			return
		case <-ticker.C:
		}
	}
}
