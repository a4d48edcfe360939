package models

import (
	"fmt"
	"time"

	"example.com/tommy/internal/clock"
	"example.com/tommy/ptp"
)

const (
	// leastCorrections is the fewest from which a daemon's own error can be judged.
	leastCorrections = 8
	// tieError is how far off a gateway's tie of its steady clock to its system clock can be.
	tieError = int64(time.Microsecond)
)

// Asymmetry returns the evidence that a probed estimate is off by more than its window shows, or
// nothing. r has what the daemons of probed clients say, and own is how the sequencer's clock stands
// to the reference that they follow.
func (r Reported) Asymmetry(e *ptp.Estimate, own clock.UTC, now int64) string {
	if !e.Usable {
		return ""
	}
	if outside := beyond(e.Bound, 0); outside > e.Uncertainty {
		return fmt.Sprintf("the probes prove that its offset is at least %v wrong, so an asymmetry that is configured for it is too large", time.Duration(outside))
	}
	daemon := r[e.Client]
	said := &daemon.estimate
	if e.Asymmetry != "" || !own.Known() || said.Session != e.Session || now-daemon.at >= reportLifetime || len(said.Clock.Window) < leastCorrections {
		return e.Asymmetry
	}
	// Both offsets are taken at the report, because the clocks drift apart.
	probed := e.Clock.Offset + int64(float64(daemon.at-e.Clock.Offset-e.Clock.Anchor)*float64(e.Clock.Drift)/(1<<40))
	difference := said.Clock.Offset - own.Offset - probed
	margin := said.Uncertainty + tieError + own.Error + clock.Drifted(daemon.at-own.Time)
	switch {
	case max(difference, -difference) <= margin+e.Uncertainty:
		return ""
	case beyond(e.Bound, difference) > margin:
		return fmt.Sprintf("its time daemon puts its offset %v from the probes', which no asymmetry of their path explains, so a daemon is wrong or the two hosts follow different references", time.Duration(difference))
	}
	return fmt.Sprintf("its time daemon puts its offset %v from the probes', where their errors allow %v", time.Duration(difference), time.Duration(margin+e.Uncertainty))
}

// beyond returns how far a difference from the estimate lies outside its bound.
func beyond(b ptp.Bound, difference int64) int64 {
	if !b.Known() {
		return 0
	}
	return max(b.Low-difference, difference-b.High, 0)
}
