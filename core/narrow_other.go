//go:build !amd64 || purego

package core

var hasVectors = false

func countBelow([][narrowSize]int16, []lookup) { panic("core: no vector code for this processor") }
