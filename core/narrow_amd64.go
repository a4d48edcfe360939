//go:build !purego

package core

import "golang.org/x/sys/cpu"

// hasVectors is a variable so that tests can run the portable code too.
var hasVectors = cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512VBMI2

// countBelow sets each lookup's count to the pairs (x of a, y of b) with x < y+gap, saturating.
//
//go:noescape
func countBelow(windows [][narrowSize]int16, lookups []lookup)
