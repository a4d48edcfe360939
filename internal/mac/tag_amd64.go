//go:build !purego

package mac

import "github.com/klauspost/cpuid/v2"

// hasExtensions is a variable so that tests can run the portable code too.
var hasExtensions = cpuid.CPU.Supports(cpuid.SHA, cpuid.SSSE3, cpuid.SSE4)

// tagBlocks hashes whole and then last, both multiples of 64 bytes, from the inner state, and
// the result from the outer.
//
//go:noescape
func tagBlocks(states *[2][8]uint32, whole, last []byte, tag *[Size]byte)
