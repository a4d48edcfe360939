package fifo

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestRecordsSurviveWrapping(t *testing.T) {
	const size, maxRecord = 256, 100
	random := rand.New(rand.NewPCG(1, 1))
	queue := New(size, maxRecord)
	var want [][]byte
	used := 0
	for step := range 20000 {
		record := bytes.Repeat([]byte{byte(step)}, 1+random.IntN(maxRecord))
		for len(want) > 0 && (used+len(record) > size || random.IntN(9) == 0) {
			if got := queue.Front()[:len(want[0])]; !bytes.Equal(got, want[0]) {
				t.Fatalf("step %d: got %v, want %v", step, got, want[0])
			}
			queue.Pop(len(want[0]))
			used, want = used-len(want[0]), want[1:]
		}
		if queue.Empty() != (len(want) == 0) {
			t.Fatalf("step %d: Empty is %v with %d records", step, queue.Empty(), len(want))
		}
		_, room := queue.Push(len(record))
		used, want = used+copy(room, record), append(want, record)
	}
}
