package audit

// maxSamples bounds a series. A longer journal thins it out evenly.
const maxSamples = 256

// thinner chooses the samples that a series keeps.
type thinner[T comparable] struct {
	seen, halvings int
	last           T
}

func (t *thinner[T]) add(series []T, sample T) []T {
	if len(series) == maxSamples {
		for i := range maxSamples / 2 {
			series[i] = series[2*i]
		}
		series, t.halvings = series[:maxSamples/2], t.halvings+1
	}
	if t.seen%(1<<t.halvings) == 0 {
		series = append(series, sample)
	}
	t.seen, t.last = t.seen+1, sample
	return series
}

// finish makes the series end in the last sample.
func (t *thinner[T]) finish(series []T) []T {
	if t.seen > 0 && series[len(series)-1] != t.last {
		return append(series, t.last)
	}
	return series
}
