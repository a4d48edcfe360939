//go:build !(amd64 || arm64) || purego

package fifo

// prefetch does nothing here.
func prefetch(*byte) {}
