//go:build !amd64 || purego

package mac

var hasSHA, hasAVX512 = false, false

const noAssembly = "mac: no assembly for this processor"

func tagBlocks(*[2][8]uint32, []byte, []byte, *[Size]byte) { panic(noAssembly) }

func tagLanes(*lanes) { panic(noAssembly) }
