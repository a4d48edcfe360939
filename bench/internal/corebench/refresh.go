package corebench

import (
	"math/rand/v2"
	"time"

	"example.com/tommy/internal/config"
	"example.com/tommy/internal/sequencer/engine"
	"example.com/tommy/internal/sequencer/models"
	"example.com/tommy/ptp"
)

// Refresh returns the share of a core that estimating and model building take for so many
// clients, at the default probe rate, after a warm-up. Probe sockets are not part of it.
func Refresh(clients int, warmUp, duration time.Duration) (cores float64, err error) {
	settings := config.Default()
	builder, _, err := models.NewBuilder(settings.Ordering.Threshold, int64(settings.Clocks.MaxUncertainty))
	if err != nil {
		return 0, err
	}
	random, estimators := rand.New(rand.NewPCG(1, 3)), make([]*ptp.Estimator, clients)
	for i := range estimators {
		estimators[i] = ptp.NewEstimator(ptp.EstimatorConfig{})
		builder.Track(engine.Peer{Client: uint16(i + 1), Token: 1}, start)
	}
	delay := func() int64 { return 1000 + int64(2000*random.ExpFloat64()) }
	estimates := make([]ptp.Estimate, clients)
	var spent time.Duration
	for elapsed := settings.Clocks.ProbeInterval; elapsed <= warmUp+duration; elapsed += settings.Clocks.ProbeInterval {
		now, began := start+int64(elapsed), time.Now()
		for _, estimator := range estimators {
			received := now + delay()
			estimator.Add(ptp.Exchange{T1: now, T2: received, T3: received, T4: received + delay()})
		}
		if elapsed >= warmUp && elapsed%settings.Clocks.Refresh == 0 {
			for i, estimator := range estimators {
				estimates[i] = estimator.Estimate(now)
				estimates[i].Client, estimates[i].Session = uint16(i+1), 1
			}
			if _, err := builder.Build(estimates, now); err != nil {
				return 0, err
			}
		}
		if elapsed > warmUp {
			spent += time.Since(began)
		}
	}
	return spent.Seconds() / duration.Seconds(), nil
}
