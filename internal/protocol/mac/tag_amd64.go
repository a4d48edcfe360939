//go:build !purego

package mac

import "github.com/klauspost/cpuid/v2"

// These are variables so that tests can run the portable code too.
var (
	hasSHA = cpuid.CPU.Supports(cpuid.SHA, cpuid.SSSE3, cpuid.SSE4)
	// VBMI2 is not used. It leaves out the first processors with AVX-512, whose clocks it slows.
	hasAVX512 = cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512VBMI2)
)

// tagLanes computes the tag of each lane's message.
//
//go:noescape
func tagLanes(l *lanes)

// tagBlocks hashes whole and then last, both multiples of 64 bytes, from the inner state, and
// the result from the outer.
//
//go:noescape
func tagBlocks(states *[2][8]uint32, whole, last []byte, tag *[Size]byte)
