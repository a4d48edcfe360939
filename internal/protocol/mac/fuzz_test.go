package mac

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"testing"
)

// FuzzTagsEqualStandardHMAC checks each way to compute a tag that this processor has. Two bytes of
// sizes give the length of each lane's message, which is cut from data repeated.
func FuzzTagsEqualStandardHMAC(f *testing.F) {
	var atPadding []byte // lengths at which the padding or the message needs another block
	for _, size := range [Lanes]uint16{0, 1, 54, 55, 56, 57, 63, 64, 65, 119, 120, 127, 128, 129, 700, 1436} {
		atPadding = binary.BigEndian.AppendUint16(atPadding, size)
	}
	f.Add([]byte("secret"), []byte("a message"), atPadding)
	f.Add(make([]byte, sha256.BlockSize), []byte{0x80, 0xff}, atPadding[6:12])
	f.Fuzz(func(t *testing.T, secret, data, sizes []byte) {
		const longest = 2048
		data = bytes.Repeat(append(data[:len(data):len(data)], 1), (longest+Lanes)/(len(data)+1)+1)
		signer := NewSigner()
		var keys []*Key
		var sealed [][]byte
		for lane := range min(len(sizes)/2, Lanes) {
			secret := append(bytes.Clone(secret), data[:lane]...)
			message := data[lane:][:binary.BigEndian.Uint16(sizes[2*lane:])%longest]
			reference := hmac.New(sha256.New, secret)
			reference.Write(message)
			key, want := NewKey(secret), reference.Sum(nil)[:Size]
			if got := signer.tag(key, message); !bytes.Equal(got, want) {
				t.Fatalf("%d bytes, SHA extensions %v: tag %x, want %x", len(message), hasSHA, got, want)
			}
			keys, sealed = append(keys, key), append(sealed, append(bytes.Clone(message), want...))
		}
		if !hasAVX512 {
			return
		}
		// VerifyMany would pass over the vector code for few or uneven messages.
		signer.lanes.load(keys, sealed)
		tagLanes(&signer.lanes)
		for lane, datagram := range sealed {
			var got []byte
			for word := range Size / 4 {
				got = binary.BigEndian.AppendUint32(got, signer.lanes.outer[word][lane])
			}
			if !bytes.HasSuffix(datagram, got) {
				t.Fatalf("%d bytes in lane %d: tag %x, want %x", len(datagram)-Size, lane, got, datagram[len(datagram)-Size:])
			}
		}
	})
}
