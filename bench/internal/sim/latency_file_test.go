package sim

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestLatencyFilesAsSaved(t *testing.T) {
	for _, text := range []string{"\ufeff15\r\n20\r\n", "15\r20", "\n 15\t\n\n20 ", "\xff\xfe1\x005\x00\r\x00\n\x002\x000\x00", "1\x005\x00\n\x002\x000\x00"} {
		path := filepath.Join(t.TempDir(), "delays.txt")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		draw, err := loadLatency(path)
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		random, drawn := rand.New(rand.NewPCG(1, 1)), map[float64]bool{}
		for range 100 {
			drawn[draw(random)] = true
		}
		if len(drawn) != 2 || !drawn[15] || !drawn[20] {
			t.Errorf("%q gave the delays %v", text, drawn)
		}
	}
}
