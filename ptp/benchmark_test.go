package ptp

import (
	"net/netip"
	"syscall"
	"testing"
	"time"
)

func connectAll(b *testing.B, p *Prober, r *Responder, clients int) {
	for client := range uint16(clients) {
		connect(p, r, Identity{Client: client, Session: 1, Key: testKey})
	}
	eventually(b, "all are usable", func() bool { return countUsable(p) == clients })
}

// BenchmarkLogin is the time from a hundred logins at once until all are usable.
func BenchmarkLogin(b *testing.B) {
	p, r := startProber(b, ProberConfig{}), startResponder(b, netip.AddrPort{})
	for b.Loop() {
		connectAll(b, p, r, 100)
	}
}

// BenchmarkFullHouse reports the share of a core that 1,024 clients take. It counts both
// ends, since the responder is in the same process.
func BenchmarkFullHouse(b *testing.B) {
	p, r := startProber(b, ProberConfig{}), startResponder(b, netip.AddrPort{})
	login := time.Now()
	connectAll(b, p, r, 1024)
	usable := time.Since(login)
	time.Sleep(3 * time.Second) // until probing has slowed to the interval
	var estimates []Estimate
	before := cpuTime(b)
	for b.Loop() {
		time.Sleep(defaultInterval)
		estimates = p.Estimates(estimates[:0])
	}
	b.ReportMetric(float64(cpuTime(b)-before)/float64(b.Elapsed()), "cores")
	b.ReportMetric(float64(usable.Milliseconds()), "ms-to-usable")
}

func cpuTime(b *testing.B) int64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return usage.Utime.Nano() + usage.Stime.Nano()
}
