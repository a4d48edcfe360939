//go:build !amd64 || purego

package mac

var hasExtensions = false

func tagBlocks(*[2][8]uint32, []byte, []byte, *[Size]byte) {
	panic("mac: no assembly for this processor")
}
