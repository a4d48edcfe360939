//go:build !amd64 || purego

package core

const noVectors = "core: no vector code for this processor"

var hasVectors, hasAVX2 = false, false

func countBelow([][narrowSize]int16, []lookup) { panic(noVectors) }

func fillColumns(*columns, []merged, int32, int32) { panic(noVectors) }

func scoreColumns(*columns, *sortable, int, []edgePair[int16]) bool { panic(noVectors) }

func transposeRounds(*sortable, int, int) bool { panic(noVectors) }

func writeNarrow([]Ranked, []uint32, *merged, []client, *narrowWindows) { panic(noVectors) }
