package rerequest

import (
	"maps"
	"net/netip"
	"time"

	"golang.org/x/time/rate"
)

// maxSources bounds the addresses that are limited at once. More must wait for room.
const maxSources = 4096

// limiter gives each source address its own token bucket, a tenth of a second deep.
type limiter struct {
	rate    int
	sources map[netip.Addr]*rate.Limiter
	sweepAt int64
}

func newLimiter(perSecond int) limiter {
	return limiter{rate: perSecond, sources: make(map[netip.Addr]*rate.Limiter)}
}

func (l *limiter) admit(source netip.Addr, now int64) bool {
	bucket := l.sources[source]
	if bucket == nil {
		if len(l.sources) == maxSources && !l.sweep(now) {
			return false
		}
		bucket = rate.NewLimiter(rate.Limit(l.rate), max(l.rate/10, 1))
		l.sources[source] = bucket
	}
	return bucket.AllowN(time.Unix(0, now), 1)
}

// sweep forgets the sources whose buckets are full again, and reports whether that made
// room. It runs seldom, so that a flood of new addresses stays cheap.
func (l *limiter) sweep(now int64) bool {
	if now >= l.sweepAt {
		l.sweepAt = now + int64(100*time.Millisecond)
		maps.DeleteFunc(l.sources, func(_ netip.Addr, bucket *rate.Limiter) bool {
			return bucket.TokensAt(time.Unix(0, now)) >= float64(bucket.Burst())
		})
	}
	return len(l.sources) < maxSources
}
