package ptp

import (
	"time"

	"example.com/tommy/internal/clock/probe"
	"example.com/tommy/internal/clock/stamp"
)

const (
	// stampsMemory is how many exchanges in a row must have worse stamps before the estimate
	// moves to them. It is below staleIntervals, so that the client stays usable.
	stampsMemory = probe.StampsMemory
	// longestIdle is the gap after which an estimator that is not in use starts afresh.
	longestIdle = int64(10 * time.Second)
)

// origin says which of an exchange's stamps a NIC took.
type origin uint8

const (
	nicAtProber origin = 1 << iota // T1 and T4
	nicAtT2
	nicAtT3
	nicOnly = nicAtProber | nicAtT2 | nicAtT3
)

// windows keeps one client's exchanges apart by origin, and chooses the estimator to believe.
//
// A kernel's stamp is microseconds further from the wire than a NIC's. An estimator that gets
// both sees a path whose shortest delay comes and goes, in each direction by itself, and takes
// that for a moving clock.
type windows struct {
	estimator *Estimator // the one in use
	byOrigin  [nicOnly + 1]*Estimator
	missed    int // exchanges in a row that went to another

	stamps      stamp.Kind // of the one in use
	worseStamps int
}

func newWindows(config EstimatorConfig) windows { return windows{estimator: NewEstimator(config)} }

// add takes an exchange, and the worst kind among its stamps.
func (w *windows) add(port int, x Exchange, from origin, worst stamp.Kind) outcome {
	e := w.byOrigin[from]
	switch {
	case w.byOrigin == [len(w.byOrigin)]*Estimator{}:
		e = w.estimator
	case e == nil || e != w.estimator && e.newest.T1 < x.T1-longestIdle:
		e = NewEstimator(w.estimator.config)
	}
	w.byOrigin[from] = e
	result := e.add(port, x)
	if e != w.estimator {
		w.missed++
		better := from == nicOnly || w.missed >= stampsMemory || !w.estimator.usable(x.T4)
		if !better || result != accepted || !e.usable(x.T4) {
			return result
		}
		w.estimator, w.stamps = e, worst
	}
	if result == restarted { // what the others know is from before the step
		clear(w.byOrigin[:])
		w.byOrigin[from] = e
	}
	w.missed = 0
	if w.worseStamps++; worst >= w.stamps || w.worseStamps >= stampsMemory {
		w.stamps, w.worseStamps = worst, 0
	}
	return result
}
