//go:build (amd64 || arm64) && !purego

// Package prefetch asks the processor for memory that will soon be used.
package prefetch

// Line starts to load the cache line of p, and does not wait for it.
//
//go:noescape
func Line(p *byte)
