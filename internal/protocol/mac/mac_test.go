package mac

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"math/rand/v2"
	"testing"
)

func TestTagIsTruncatedHMAC(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	signer := NewSigner()
	for size := range 300 {
		secret, message := make([]byte, size%100), make([]byte, size)
		_, _ = random.Read(secret)
		_, _ = random.Read(message)
		reference := hmac.New(sha256.New, secret)
		reference.Write(message)

		key := NewKey(secret)
		sealed := signer.Seal(key, message)
		if want := reference.Sum(nil)[:Size]; !bytes.Equal(sealed[size:], want) {
			t.Fatalf("%d bytes: tag %x, want %x", size, sealed[size:], want)
		}
		if !signer.Verify(key, sealed) {
			t.Fatalf("%d bytes: own tag refused", size)
		}
		sealed[size*7%len(sealed)] ^= 1
		if signer.Verify(key, sealed) {
			t.Fatalf("%d bytes: altered datagram accepted", size)
		}
	}
	if signer.Verify(NewKey(nil), make([]byte, Size-1)) {
		t.Fatal("datagram shorter than a tag accepted")
	}
}
