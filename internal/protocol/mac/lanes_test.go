package mac

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestVerifyManyPassesExactlyTheSoundDatagrams(t *testing.T) {
	stream := rand.NewChaCha8([32]byte{2})
	random, signer := rand.New(stream), NewSigner()
	for round := range 3000 {
		count, shortest, spread := Lanes-random.IntN(1+round%Lanes), round%1400, 1<<random.IntN(9)
		keys, sealed, want := make([]*Key, count), make([][]byte, count), uint16(0)
		for i := range count {
			secret, message := make([]byte, 32), make([]byte, shortest+random.IntN(spread))
			_, _ = stream.Read(secret)
			_, _ = stream.Read(message)
			reference := hmac.New(sha256.New, secret)
			reference.Write(message)
			keys[i], sealed[i] = NewKey(secret), reference.Sum(message)[:len(message)+Size]
			switch random.IntN(16) {
			case 0:
				keys[i] = nil
			case 1:
				keys[i] = NewKey(secret[1:])
			case 2:
				sealed[i] = sealed[i][:random.IntN(Size)]
			case 3:
				sealed[i][random.IntN(len(sealed[i]))] ^= 1 << random.IntN(8)
			case 4:
				sealed[i][len(message)+random.IntN(Size)] ^= 1 << random.IntN(8)
			default:
				want |= 1 << i
			}
		}
		if got := signer.VerifyMany(keys, sealed); got != want {
			t.Fatalf("round %d: passed %016b, want %016b", round, got, want)
		}
	}
}

func TestVerifyManyReadsNothingPastADatagram(t *testing.T) {
	page := os.Getpagesize()
	memory, err := unix.Mmap(-1, 0, 2*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(memory) }()
	if err := unix.Mprotect(memory[page:], unix.PROT_NONE); err != nil {
		t.Fatal(err)
	}
	signer, keys, sealed := fullLanes(300)
	for size := range 200 {
		sealed[3] = signer.Seal(keys[3], memory[page-Size-size:page-Size])
		if got := signer.VerifyMany(keys, sealed); got != 1<<Lanes-1 {
			t.Fatalf("%d bytes at the end of a page: passed %016b", size, got)
		}
	}
}

func fullLanes(size int) (signer *Signer, keys []*Key, sealed [][]byte) {
	signer = NewSigner()
	for i := range Lanes {
		keys = append(keys, NewKey([]byte{byte(i)}))
		sealed = append(sealed, signer.Seal(keys[i], make([]byte, size)))
	}
	return signer, keys, sealed
}

func BenchmarkVerifyMany(b *testing.B) {
	for _, size := range []int{68, 700} { // one event of 32 bytes, and 16
		signer, keys, sealed := fullLanes(size)
		b.Run(fmt.Sprint(size, "/together"), func(b *testing.B) {
			for b.Loop() {
				signer.VerifyMany(keys, sealed)
			}
		})
		b.Run(fmt.Sprint(size, "/in turn"), func(b *testing.B) {
			for b.Loop() {
				for i, key := range keys {
					signer.Verify(key, sealed[i])
				}
			}
		})
	}
}
