//go:build (amd64 || arm64) && !purego

package fifo

// prefetch starts to load the cache line of p, and does not wait for it.
//
//go:noescape
func prefetch(p *byte)
